//go:build unix

package process

import (
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
	"time"
)

func TestWhatAProcessPrintsAsItEndsIsFound(t *testing.T) {
	for range 20 {
		p, err := Start(exec.Command("echo", "farewell"), filepath.Join(t.TempDir(), "log"))
		if err != nil {
			t.Fatal(err)
		}
		if _, err := p.AwaitOutput(regexp.MustCompile("farewell"), time.Minute); err != nil {
			t.Fatal(err)
		}
		if _, err := p.AwaitOutput(regexp.MustCompile("greeting"), time.Minute); err == nil {
			t.Fatal("it found what was never printed")
		}
	}
}
