package planted

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"flag"
	"fmt"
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

// A bug is code that is put before one piece of text in one file. All are built into
// one program, since building is what takes time, and a variable chooses among them.
type bug struct{ name, file, before, code string }

var bugs = []bug{{
	name:   "acknowledging before replication",
	file:   "internal/replica/partition/isr.go",
	before: "synced = min(synced, f.end)",
	code:   "continue",
}, {
	name:   "truncating to the high watermark",
	file:   "internal/replica/follower/session.go",
	before: "if rest := c.retryAt.Sub(now); rest > 0 {",
	code: `if c.end == 0 && !c.inSession { // it has yet to fetch in this epoch
		_ = c.Truncate(c.View().HighWatermark.Offset)
	}`,
}, {
	name:   "electing a replica that is out of sync",
	file:   "internal/cluster/controller/rules_election.go",
	before: "for _, candidates := range [][]int32{p.Verified(p.ISR), p.Verified(p.ELR), r.verifiedByComparison(p)} {",
	code: `if node, ok := r.choose(p, p.Replicas); ok {
		return ledBy(p.WithISR(append(meta.Except(p.ISR, node), node), r.minISR), node)
	}`,
}, {
	name:   "trusting a replica that starts from an older copy",
	file:   "internal/cluster/controller/rules_readmit.go",
	before: "sole := len(p.Replicas) == 1 || r.alone",
	code:   "if condition == Crashed {\ncondition = Intact\n}",
}}

// guardOff goes with every bug. The guard on committed records would otherwise undo
// or contain most of their losses.
var guardOff = bug{name: "no guard", file: "internal/replica/partition/state.go", before: "dropsCommitted :=", code: "return 0, nil"}

// chooser is a file for each package that has a bug.
const chooser = `package %s

import "os"

var planted = os.Getenv("PLANTED_BUG")
`

// loss matches the findings that these bugs must lead to. A crash or a stall is not one.
var loss = regexp.MustCompile(`the checker finds: (lost|two values): .*`)

func TestTheSimulationCatches(t *testing.T) {
	program := build(t)
	for _, b := range bugs {
		t.Run(b.name, func(t *testing.T) {
			ran, caught, finding := simulate(t, program, b)
			if caught == 0 {
				t.Fatalf("the checker found no loss in %d schedules", ran)
			}
			t.Logf("caught by %d of %d schedules; %s", caught, ran, finding)
		})
	}
}

// build returns the simulation's program, with the bugs in it.
func build(t *testing.T) string {
	root, err := filepath.Abs("../..")
	check(t, err)
	dir, copies := t.TempDir(), map[string]string{}
	replace := func(path, text string) {
		copies[path] = filepath.Join(dir, strings.ReplaceAll(path[len(root):], string(filepath.Separator), "_"))
		check(t, os.WriteFile(copies[path], []byte(text), 0o600))
	}
	for _, b := range append(bugs, guardOff) {
		path := filepath.Join(root, b.file)
		source, err := os.ReadFile(cmp.Or(copies[path], path))
		check(t, err)
		if count := strings.Count(string(source), b.before); count != 1 {
			t.Fatalf("%s has %q %d times, not once: plant the bug of %s anew", b.file, b.before, count, b.name)
		}
		chosen := fmt.Sprintf("planted == %q", b.name)
		if b == guardOff {
			chosen = `planted != ""`
		}
		replace(path, strings.Replace(string(source), b.before, fmt.Sprintf("if %s {\n%s\n}\n%s", chosen, b.code, b.before), 1))
		replace(filepath.Join(filepath.Dir(path), "planted.go"), fmt.Sprintf(chooser, filepath.Base(filepath.Dir(path))))
	}
	overlay, program := filepath.Join(dir, "overlay.json"), filepath.Join(dir, "simulation")
	replacements, err := json.Marshal(map[string]any{"Replace": copies})
	check(t, err)
	check(t, os.WriteFile(overlay, replacements, 0o600))
	cmd := exec.CommandContext(t.Context(), "go", "test", "-c", "-vet=off",
		"-overlay", overlay, "-o", program, "./internal/testkit/simulation")
	cmd.Dir = root
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("building with the bugs: %v\n%s", err, out)
	}
	return program
}

// simulate runs schedules until one finds a loss.
func simulate(t *testing.T, program string, b bug) (ran, caught int, first string) {
	ctx, stop := context.WithCancel(t.Context())
	run := exec.CommandContext(ctx, program, "-test.v", "-test.timeout=5m", "-logs=false", "-schedules", strconv.Itoa(*schedules))
	var stderr strings.Builder
	run.Env, run.Stderr = append(os.Environ(), "PLANTED_BUG="+b.name), &stderr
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
	stop()
	if stderr.Len() > 0 {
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
