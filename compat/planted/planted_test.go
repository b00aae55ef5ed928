package planted

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

var (
	schedules = flag.Int("schedules", 300, "the most schedules to run on each bug")
	all       = flag.Bool("all", false, "run them all, and count those that catch the bug")
)

// A bug replaces one piece of text in one file.
type bug struct{ name, file, sound, broken string }

var bugs = []bug{{
	name:   "acknowledging before replication",
	file:   "internal/replica/insync.go",
	sound:  "synced = min(synced, f.end)",
	broken: "continue",
}, {
	name:  "truncating to the high watermark",
	file:  "internal/replica/fetch_plan.go",
	sound: "if rest := c.retryAt.Sub(now); rest > 0 {",
	broken: `if c.end == 0 && !c.inSession { // it has yet to fetch in this epoch
			_ = c.cut(c.in, "truncating", func() error { return c.log.Truncate(c.HighWatermark().Offset) })
		}
		if rest := c.retryAt.Sub(now); rest > 0 {`,
}, {
	name:  "electing a replica that is out of sync",
	file:  "internal/controller/election.go",
	sound: "if node, ok := r.choose(p, p.InSync); ok {",
	broken: `if node, ok := r.choose(p, p.Replicas); ok {
		p = p.WithInSync(append(meta.Except(p.InSync, node), node), r.minInSync)`,
}}

// loss matches the findings that these bugs must lead to. A crash or a stall is not one.
var loss = regexp.MustCompile(`the checker finds: (lost|two values): .*`)

func TestTheSimulationCatches(t *testing.T) {
	for _, b := range bugs {
		t.Run(b.name, func(t *testing.T) {
			ran, caught, finding := simulate(t, b.build(t))
			if caught == 0 {
				t.Fatalf("the checker found no loss in %d schedules", ran)
			}
			t.Logf("caught by %d of %d schedules; %s", caught, ran, finding)
		})
	}
}

// build returns the simulation's program, with the bug in it.
func (b bug) build(t *testing.T) string {
	root, err := filepath.Abs("../..")
	check(t, err)
	original, dir := filepath.Join(root, b.file), t.TempDir()
	source, err := os.ReadFile(original)
	check(t, err)
	if count := strings.Count(string(source), b.sound); count != 1 {
		t.Fatalf("%s has %q %d times, not once: plant this bug anew", b.file, b.sound, count)
	}
	patched, overlay, program := filepath.Join(dir, "patched.go"), filepath.Join(dir, "overlay.json"), filepath.Join(dir, "simulation")
	check(t, os.WriteFile(patched, []byte(strings.Replace(string(source), b.sound, b.broken, 1)), 0o600))
	replacements, err := json.Marshal(map[string]any{"Replace": map[string]string{original: patched}})
	check(t, err)
	check(t, os.WriteFile(overlay, replacements, 0o600))
	build := exec.CommandContext(t.Context(), "go", "test", "-c", "-vet=off", "-overlay", overlay, "-o", program, "./internal/simulation")
	build.Dir = root
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("building with the bug: %v\n%s", err, out)
	}
	return program
}

// simulate runs schedules until one finds a loss.
func simulate(t *testing.T, program string) (ran, caught int, first string) {
	ctx, stop := context.WithCancel(t.Context())
	run := exec.CommandContext(ctx, program, "-test.v", "-test.timeout=10m", "-logs=false", "-schedules", strconv.Itoa(*schedules))
	var stderr strings.Builder
	run.Stderr = &stderr
	out, err := run.StdoutPipe()
	check(t, err)
	check(t, run.Start())
	lines, counted := bufio.NewScanner(out), false
	for (caught == 0 || *all) && lines.Scan() {
		if line := lines.Text(); strings.HasPrefix(line, "=== RUN") && strings.Contains(line, "/seed=") {
			ran, counted = ran+1, false
		} else if finding := loss.FindString(line); finding != "" && !counted {
			caught, counted, first = caught+1, true, cmp.Or(first, finding)
		}
	}
	if caught > 0 && !*all {
		stop()
	}
	_ = run.Wait() // it has failed, or was stopped
	if stop(); stderr.Len() > 0 {
		t.Logf("the simulation ended with:\n%.2000s", stderr.String())
	}
	return ran, caught, first
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
