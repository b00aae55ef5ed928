// Schedule measures scheduled delivery against its targets. It drives the pawl
// binary through franz-go, reads its CPU time and memory from /proc, and prints a
// Markdown table. It needs Linux and 3 GB of disk.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"regexp"
	"syscall"
	"time"
)

// A bench is one run of the command.
type bench struct {
	ctx    context.Context
	out    io.Writer
	binary string
	dir    string
	scale  float64
}

var experiments = []struct {
	name string
	run  func(*bench) error
}{
	{"lateness", func(b *bench) error { return b.lateness(false) }},
	{"lateness-fsync", func(b *bench) error { return b.lateness(true) }},
	{"rate", (*bench).rate},
	{"burst", (*bench).burst},
	{"pending", (*bench).pending},
}

func main() {
	b := &bench{out: os.Stdout}
	flag.StringVar(&b.binary, "pawl", "", "the `binary` to measure (default: built from this checkout)")
	flag.StringVar(&b.dir, "dir", "", "`directory` to keep the data under (default: the system's for temporary files)")
	flag.Float64Var(&b.scale, "scale", 1, "multiplies counts and times; below 1, the targets are not judged")
	only := flag.String("only", "", "`pattern` of the experiments to run: lateness, lateness-fsync, rate, burst, pending")
	flag.Parse()
	var stop func()
	b.ctx, stop = signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := b.run(*only)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "schedule:", err)
		os.Exit(1)
	}
}

func (b *bench) run(only string) (err error) {
	pattern, err := regexp.Compile(only)
	if err != nil {
		return fmt.Errorf("-only: %w", err)
	} else if !(b.scale >= 0.001 && b.scale <= 4) {
		return errors.New("-scale must be between 0.001 and 4")
	}
	if b.dir, err = os.MkdirTemp(b.dir, "pawl-schedule-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(b.dir)) }()
	if b.binary == "" {
		b.binary = filepath.Join(b.dir, "pawl")
		if err := build(b.ctx, b.binary); err != nil {
			return err
		}
	}
	fmt.Fprint(b.out, "| What | Measured | Target | Met |\n|---|---|---|---|\n")
	ran := false
	for _, e := range experiments {
		if pattern.MatchString(e.name) {
			if ran, err = true, e.run(b); err != nil {
				return fmt.Errorf("%s: %w", e.name, err)
			}
		}
	}
	if !ran {
		return fmt.Errorf("no experiment matches %q", only)
	}
	return nil
}

func build(ctx context.Context, binary string) error {
	module, err := exec.CommandContext(ctx, "go", "env", "GOMOD").Output()
	if err != nil {
		return fmt.Errorf("looking for the checkout: %w", err)
	}
	cmd := exec.CommandContext(ctx, "go", "build", "-o", binary, "./cmd/pawl")
	cmd.Dir = filepath.Dir(filepath.Dir(string(module)))
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("building pawl (run this from the bench directory, or give -pawl): %w\n%s", err, out)
	}
	return nil
}

func (b *bench) count(full int) int { return int(float64(full) * b.scale) }

func (b *bench) span(full time.Duration) time.Duration {
	return max(time.Duration(float64(full)*b.scale), time.Second)
}

func (b *bench) sleep(d time.Duration) error {
	select {
	case <-b.ctx.Done():
		return b.ctx.Err()
	case <-time.After(d):
		return nil
	}
}

// report prints a row. One without a target is there to explain the others.
func (b *bench) report(what, target string, met bool, format string, args ...any) {
	verdict := map[bool]string{true: "yes", false: "**no**"}[met]
	if target == "" || b.scale < 1 {
		verdict = ""
	}
	fmt.Fprintf(b.out, "| %s | %s | %s | %s |\n", what, fmt.Sprintf(format, args...), target, verdict)
}
