#!/usr/bin/env bash
# Builds static release archives and their checksums. It needs Go and tar, and zip
# for Windows.
set -euo pipefail

targets=linux/amd64,linux/arm64,darwin/amd64,darwin/arm64,windows/amd64,windows/arm64
out=dist
version=

usage() {
  cat <<END
Usage: deploy/release.sh [--targets OS/ARCH,...] [--version VERSION] [--out DIR]
  --targets  default: $targets
  --version  default: what git describes
  --out      default: $out
END
}

fail() {
  echo "release.sh: $1" >&2
  exit 2
}

while (($#)); do
  case $1 in
  -h | --help) usage && exit ;;
  --targets | --version | --out)
    [[ -n ${2:-} ]] || fail "$1 needs a value"
    printf -v "${1#--}" %s "$2"
    shift 2
    ;;
  *) fail "there is no option $1 (see --help)" ;;
  esac
done

root=$(cd "$(dirname "$0")/.." && pwd)
[[ $out == /* ]] || out=$PWD/$out
cd "$root"
[[ -n $version ]] || version=$(git describe --tags --always --dirty) || fail 'outside a clone, give --version'
[[ $version =~ ^[A-Za-z0-9._+-]+$ ]] || fail "the version $version is not fit for a file's name"
IFS=, read -ra wanted <<<"$targets"
possible=$(go tool dist list)
for target in "${wanted[@]}"; do
  grep -qxF -- "$target" <<<"$possible" || fail "Go cannot build for '$target'"
  [[ $target != windows/* ]] || command -v zip >/dev/null || fail "$target needs zip"
done
checksum=(sha256sum)
command -v sha256sum >/dev/null || checksum=(shasum -a 256)

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$out"

# Prints the licences and notices of all that the binary links.
licences() {
  {
    echo "Go $(go env GOROOT)"
    go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./cmd/pawl | sort -u
  } | while read -r module dir; do
    files=$(find "$dir/" -maxdepth 1 -type f \( -iname 'licen[cs]e*' -o -iname 'copying*' -o -iname 'notice*' \) ! -name '*.go' | sort)
    [[ -n $files || $module == Go ]] || fail "$module has no licence file" # a distribution may keep Go's elsewhere
    [[ -z $files ]] || while read -r file; do
      printf '\n==== %s: %s\n\n' "$module" "${file##*/}"
      cat "$file"
    done <<<"$files"
  done
}

archives=()
for target in "${wanted[@]}"; do
  export CGO_ENABLED=0 GOOS=${target%/*} GOARCH=${target#*/}
  name=pawl-$version-$GOOS-$GOARCH
  echo "Building $name" >&2
  mkdir -p "$work/$name"
  go build -trimpath -ldflags "-s -w -X github.com/pawlmq/pawl/internal/cli.version=$version" -o "$work/$name/" ./cmd/pawl
  cp -R LICENSE README.md CHANGELOG.md docs "$work/$name"
  licences >"$work/$name/THIRD-PARTY.txt"
  [[ $GOOS != linux ]] || cp deploy/pawl.service "$work/$name"
  if [[ $GOOS == windows ]]; then
    archive=$name.zip
    (cd "$work" && zip -qr "$archive" "$name")
  else
    archive=$name.tar.gz
    tar -C "$work" --numeric-owner --owner=0 --group=0 -czf "$work/$archive" "$name"
  fi
  mv "$work/$archive" "$out"
  archives+=("$archive")
done

cd "$out"
"${checksum[@]}" "${archives[@]}" | tee "pawl-$version-checksums.txt"
