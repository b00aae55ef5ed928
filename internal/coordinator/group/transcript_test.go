package group

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "rewrite the answers in testdata")

func TestTranscripts(t *testing.T) {
	paths, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(paths) == 0 {
		t.Fatalf("found %d transcripts: %v", len(paths), err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			text, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			want := strings.Split(strings.ReplaceAll(string(text), "\r\n", "\n"), "\n")
			got := play(t, want)
			if *update {
				must(os.WriteFile(path, []byte(strings.Join(got, "\n")), 0o644))
				return
			}
			for i := range max(len(got), len(want)) {
				if i >= min(len(got), len(want)) || got[i] != want[i] {
					t.Fatalf("%s:%d: from here on, got\n%s", path, i+1, strings.Join(got[i:min(i+8, len(got))], "\n"))
				}
			}
		})
	}
}

// play returns the lines with the answers that they get now.
func play(t *testing.T, lines []string) (played []string) {
	s := newScript()
	for i, line := range lines {
		if strings.HasPrefix(line, " ") {
			continue
		}
		switch played = append(played, line); {
		case strings.HasPrefix(line, "=="):
			s = newScript()
		case line != "" && !strings.HasPrefix(line, "#"):
			for _, answer := range s.run(line) {
				played = append(played, "    "+answer)
			}
			if err := s.check(); err != nil {
				t.Fatalf("line %d: %v", i+1, err)
			}
		}
	}
	return played
}
