// Package transcript tests a state machine against the scenarios in testdata/*.txt. It imports
// nothing of Pawl.
//
// Each line of a transcript is a command, and the indented lines under it are what the command
// caused. A line that starts with # is a comment, and one that starts with == begins a scenario
// on a new machine. `go test -update` rewrites the indented lines; read the diff.
package transcript

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "rewrite the indented lines of the transcripts in testdata")

// A Machine runs one command, and returns what it caused.
type Machine func(command string) []string

// Run plays each transcript as a subtest.
func Run(t *testing.T, newMachine func(*testing.T) Machine) {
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
			got := play(t, want, newMachine)
			if *update {
				if err := os.WriteFile(path, []byte(strings.Join(got, "\n")), 0o600); err != nil {
					t.Fatal(err)
				}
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

// play returns the lines with what their commands cause now.
func play(t *testing.T, lines []string, newMachine func(*testing.T) Machine) (played []string) {
	run := newMachine(t)
	for _, line := range lines {
		if strings.HasPrefix(line, " ") {
			continue
		}
		played = append(played, line)
		if strings.HasPrefix(line, "==") {
			run = newMachine(t)
		} else if line != "" && !strings.HasPrefix(line, "#") {
			for _, caused := range run(line) {
				played = append(played, "    "+caused)
			}
		}
	}
	return played
}
