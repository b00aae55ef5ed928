// Package runner runs a row: it runs each contender the row's number of times, and gathers the figures.
// Package trial runs a contender that is a server. Any other run is a job in a fresh process. It imports
// suite, results, workload, trial and server.
//
// A job's process takes the workload, the contender, the size and the scale as
// its last arguments, and prints a metric and a value on each line.
package runner

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pawlmq/pawl/bench/internal/results"
	"github.com/pawlmq/pawl/bench/internal/suite"
	"github.com/pawlmq/pawl/bench/internal/trial"
	"github.com/pawlmq/pawl/bench/internal/workload"
)

const (
	jobTimeout     = 5 * time.Minute
	prepareTimeout = 10 * time.Minute
)

// A Runner runs rows, one process at a time.
type Runner struct {
	GoJob    []string // the command that runs a Go job
	JavaDir  string   // the Maven project
	Scale    float64
	Progress io.Writer
	Jobs     int // in the whole run, for the progress lines
	Harness  *trial.Harness

	started int
	began   time.Time
	java    *javaRuntime // made when first needed
}

// Run runs all the contenders of a row, and returns their figures.
func (r *Runner) Run(ctx context.Context, row suite.Row) (results.Row, error) {
	if r.began.IsZero() {
		r.began = time.Now()
	}
	out := results.Row{Setting: setting(ctx)}
	if row.HasServers() {
		limited, cancel := context.WithTimeout(ctx, prepareTimeout)
		defer cancel()
		if err := r.Harness.Prepare(limited, row); err != nil {
			return results.Row{}, fmt.Errorf("preparing row %s: %w", row.Name, err)
		}
	}
	for _, c := range row.RunOrder() {
		r.started++
		fmt.Fprintf(r.Progress, "[%d/%d %v] %s %s:", r.started, r.Jobs, time.Since(r.began).Round(time.Second), row.Name, c.ID)
		figures, err := r.runOnce(ctx, row, c)
		for _, metric := range slices.Sorted(maps.Keys(figures)) {
			fmt.Fprintf(r.Progress, " %s=%.4g", metric, figures[metric])
		}
		fmt.Fprintln(r.Progress)
		if err != nil {
			return results.Row{}, fmt.Errorf("running %s in row %s: %w", c.ID, row.Name, err)
		}
		out.Add(c.ID, figures)
		if c.Java {
			out.Setting.Java = r.java.version
		}
	}
	return out, nil
}

func (r *Runner) runOnce(ctx context.Context, row suite.Row, c suite.Contender) (map[string]float64, error) {
	ctx, cancel := context.WithTimeout(ctx, jobTimeout)
	defer cancel()
	if row.HasServers() {
		return r.Harness.Run(ctx, row, c)
	}
	return r.runJob(ctx, row, c)
}

func (r *Runner) runJob(ctx context.Context, row suite.Row, c suite.Contender) (map[string]float64, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	command := r.GoJob
	if c.Java {
		if _, err := r.Java(ctx); err != nil {
			return nil, err
		}
		command = r.java.command(row, r.Scale)
	}
	args := slices.Concat(command[1:], []string{row.Workload, c.ID, strconv.Itoa(row.Size), fmt.Sprint(r.Scale)})
	cmd := exec.CommandContext(ctx, command[0], args...)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	figures, readErr := readFigures(stdout, func() (float64, error) {
		rate, err := wakeupsPerSecond(cmd.Process.Pid, r.Scale)
		return rate, errors.Join(err, stdin.Close())
	})
	if readErr != nil {
		cancel()
	}
	if err := errors.Join(readErr, cmd.Wait()); err != nil {
		return nil, fmt.Errorf("%w\n%s", err, bytes.TrimSpace(stderr.Bytes()))
	}
	return figures, nil
}

// readFigures reads a job's output, and calls watchIdle if the job goes idle.
func readFigures(output io.Reader, watchIdle func() (float64, error)) (map[string]float64, error) {
	figures := map[string]float64{}
	lines := bufio.NewScanner(output)
	for lines.Scan() {
		if lines.Text() == workload.IdleLine {
			rate, err := watchIdle()
			if err != nil {
				return nil, err
			}
			figures["wakeups_per_second"] = rate
			continue
		}
		metric, text, _ := strings.Cut(lines.Text(), " ")
		v, err := strconv.ParseFloat(text, 64)
		if err != nil || math.IsNaN(v) || math.IsInf(v, 0) {
			return nil, fmt.Errorf("the job printed %q, which is not a metric and a number", lines.Text())
		}
		figures[metric] = v
	}
	return figures, lines.Err()
}
