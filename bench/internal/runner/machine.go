package runner

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/pawlmq/pawl/bench/internal/results"
)

const (
	idleSettle = 500 * time.Millisecond
	idleWatch  = time.Second
)

var (
	cpuModel        = regexp.MustCompile(`(?m)^model name\s*: (.*)$`)
	contextSwitches = regexp.MustCompile(`(?m)^voluntary_ctxt_switches:\s*(\d+)$`)
)

// setting describes the date, commit and machine of a run. It leaves out what it cannot find on this system.
func setting(ctx context.Context) results.Setting {
	s := results.Setting{
		Date:    time.Now().UTC().Format(time.DateOnly),
		Machine: fmt.Sprintf("%d cores, %s/%s", runtime.GOMAXPROCS(0), runtime.GOOS, runtime.GOARCH),
		Go:      runtime.Version(),
	}
	if info, err := os.ReadFile("/proc/cpuinfo"); err == nil {
		if m := cpuModel.FindSubmatch(info); m != nil {
			s.Machine = string(m[1]) + ", " + s.Machine
		}
	}
	// The last commit to the code, so that committing the figures of some rows
	// does not make the next rows look like another version's.
	out, err := exec.CommandContext(ctx, "git", "log", "-1", "--format=%h", "--", ":/*.go", ":/*.java").Output()
	if err == nil {
		s.Commit = strings.TrimSpace(string(out))
	}
	return s
}

// wakeupsPerSecond counts how often the threads of a process go back to sleep.
func wakeupsPerSecond(pid int, scale float64) (float64, error) {
	time.Sleep(time.Duration(float64(idleSettle) * scale))
	before, err := sleeps(pid)
	if err != nil {
		return 0, err
	}
	begin := time.Now()
	time.Sleep(time.Duration(float64(idleWatch) * scale))
	after, err := sleeps(pid)
	total := 0
	for thread, n := range after {
		total += n - before[thread]
	}
	return float64(total) / time.Since(begin).Seconds(), err
}

// sleeps is how many times each thread of a process has blocked.
func sleeps(pid int) (map[string]int, error) {
	dir := fmt.Sprintf("/proc/%d/task", pid)
	threads, err := os.ReadDir(dir)
	if err != nil {
		return nil, fmt.Errorf("counting wake-ups, which needs Linux: %w", err)
	}
	counts := map[string]int{}
	for _, thread := range threads {
		status, _ := os.ReadFile(filepath.Join(dir, thread.Name(), "status")) // it may just have ended
		if m := contextSwitches.FindSubmatch(status); m != nil {
			counts[thread.Name()], _ = strconv.Atoi(string(m[1]))
		}
	}
	if len(counts) == 0 {
		return nil, fmt.Errorf("counting wake-ups: %s reports no context switches", dir)
	}
	return counts, nil
}
