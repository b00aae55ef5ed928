package docs

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

var (
	codeBlock   = regexp.MustCompile("(?ms)^```.*?^```")
	codeSpan    = regexp.MustCompile("`[^`\n]*`")
	link        = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.*)$`)
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
	docsPath    = regexp.MustCompile(`\bdocs/[\w/-]+\.(md|png)(#[\w-]+)?`)
)

// anchors returns the anchors that GitHub gives a page's headings.
func anchors(page string) (names []string) {
	for _, match := range heading.FindAllStringSubmatch(codeBlock.ReplaceAllString(page, ""), -1) {
		words := punctuation.ReplaceAllString(strings.ToLower(match[1]), "")
		names = append(names, strings.ReplaceAll(words, " ", "-"))
	}
	return names
}

// references returns what a Markdown or Go file points at, as paths from the repository's root.
func references(name, content string) (targets []string) {
	if path.Ext(name) == ".go" {
		return docsPath.FindAllString(content, -1)
	}
	prose := codeSpan.ReplaceAllString(codeBlock.ReplaceAllString(content, ""), "")
	for _, match := range link.FindAllStringSubmatch(prose, -1) {
		switch target := match[1]; {
		case strings.HasPrefix(target, "#"):
			targets = append(targets, name+target)
		case !strings.Contains(target, "://"):
			targets = append(targets, path.Join(path.Dir(name), target))
		}
	}
	return targets
}

func resolves(files fs.FS, target string) bool {
	name, anchor, hasAnchor := strings.Cut(target, "#")
	if !hasAnchor {
		_, err := fs.Stat(files, name)
		return err == nil
	}
	page, err := fs.ReadFile(files, name)
	return err == nil && slices.Contains(anchors(string(page)), anchor)
}

func brokenReferences(t *testing.T, files fs.FS) (broken []string) {
	t.Helper()
	err := fs.WalkDir(files, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() {
			hidden := name != "." && strings.HasPrefix(entry.Name(), ".")
			if hidden || slices.Contains([]string{"node_modules", "pawl-data"}, entry.Name()) {
				return fs.SkipDir
			}
			return nil
		}
		if path.Ext(name) != ".md" && path.Ext(name) != ".go" {
			return nil
		}
		content, err := fs.ReadFile(files, name)
		for _, target := range references(name, string(content)) {
			if !resolves(files, target) {
				broken = append(broken, fmt.Sprintf("%s -> %s", name, target))
			}
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return broken
}

func TestEveryLinkAndDocsPathResolves(t *testing.T) {
	for _, reference := range brokenReferences(t, os.DirFS("../../..")) {
		t.Errorf("no such file or heading: %s", reference)
	}
}

func TestMissingFilesAndHeadingsAreFound(t *testing.T) {
	const missing = "docs/" + "missing.md" // in two parts, because the test above reads this file
	files := fstest.MapFS{
		"a/one.md": {Data: []byte("# One\n[ok](../two.md#kafkas-loglevel) [ok](#one) [ok](https://example.com/x)\n" +
			"`f[K](x)` [bad](two.md) [bad](../two.md#comment)")},
		"two.md":  {Data: []byte("## Kafka's `log.level`\n```sh\n# comment\n```\n")},
		"main.go": {Data: []byte("// See " + missing + ".")},
	}
	want := []string{"a/one.md -> a/two.md", "a/one.md -> two.md#comment", "main.go -> " + missing}
	if got := brokenReferences(t, files); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
