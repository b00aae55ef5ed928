#!/bin/sh
# Checks the Java, Python and JavaScript under compat/apps, and the live page's
# JavaScript. It needs mvn, python3 and npm, and installs the checkers itself,
# outside the checkout.
# Usage: lint.sh [java] [python] [node] [page]   (all four by default)
set -eu

apps=$(cd "$(dirname "$0")/apps" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

need() {
	command -v "$1" >/dev/null || {
		echo "lint.sh needs $1 (on Debian: apt-get install $2)" >&2
		exit 1
	}
}

[ $# -gt 0 ] || set -- java python node page
for language; do
	if [ "$language" = page ]; then
		# It borrows the Node driver's checkers, so that they are pinned in one place.
		cp -R "$apps/node" "$work/page"
		cp -R "$apps/../web/eslint.config.js" "$apps/../web/tsconfig.json" "$apps/../../internal/monitor/web/static" "$work/page"
		rm "$work/page/driver.js"
	else
		cp -R "$apps/$language" "$work"
	fi
	cd "$work/$language"
	case $language in
	java)
		need mvn maven
		mvn --batch-mode --quiet compile checkstyle:check
		;;
	python)
		need python3 python3-venv
		python3 -m venv ../venv
		../venv/bin/pip install --quiet --requirement requirements-lint.txt
		../venv/bin/ruff check .
		../venv/bin/ruff format --diff .
		../venv/bin/mypy .
		;;
	node | page)
		need npm npm
		npm ci --ignore-scripts --no-audit --no-fund --loglevel=error
		node_modules/.bin/eslint --max-warnings 0 .
		node_modules/.bin/tsc
		;;
	esac
	echo "$language: clean"
done
