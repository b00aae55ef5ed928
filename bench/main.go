// Bench runs Pawl and its peers side by side, and writes the tables and plots of
// RESULTS.md. README.md says how to use it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/pawlmq/pawl/bench/internal/report"
	"github.com/pawlmq/pawl/bench/internal/results"
	"github.com/pawlmq/pawl/bench/internal/runner"
	"github.com/pawlmq/pawl/bench/internal/server"
	"github.com/pawlmq/pawl/bench/internal/suite"
	"github.com/pawlmq/pawl/bench/internal/trial"
)

// Paths are relative to the bench directory.
const (
	resultsFile = "results.json"
	checkout    = ".."
	pageFile    = "RESULTS.md"
	javaDir     = "java"
)

func main() {
	var err error
	switch {
	case len(os.Args) > 1 && os.Args[1] == jobCommand:
		err = runJob(os.Args[2:], os.Stdout)
	case len(os.Args) == 4 && os.Args[1] == bareCommand:
		err = server.ServeBare(os.Args[2], os.Args[3])
	default:
		ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
		err = run(ctx, os.Args[1:], os.Stdout, os.Stderr)
		stop()
	}
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	o, err := parseOptions(args, stderr)
	if err != nil {
		return err
	}
	rows, err := o.chooseRows()
	if err != nil {
		return err
	}
	if o.list {
		list(stdout, rows)
		return nil
	}
	if o.write || o.render {
		// Update the page before a run too, so that a broken page or results file is found before any time is
		// spent.
		if err := updatePage(); err != nil || o.render {
			return err
		}
	}
	measured, err := runRows(ctx, o, rows, stderr)
	fmt.Fprint(stdout, report.Summary(measured, suite.Sections()))
	if o.write {
		err = errors.Join(err, updatePage())
	}
	return err
}

func list(w io.Writer, rows []suite.Row) {
	for _, row := range rows {
		fmt.Fprintf(w, "%-24s", row.Name)
		for _, c := range row.Contenders {
			fmt.Fprint(w, " ", c.ID)
		}
		fmt.Fprintln(w)
	}
}

// runRows goes on past a row that fails, and returns the others.
func runRows(ctx context.Context, o options, rows []suite.Row, progress io.Writer) (_ results.Results, failures error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	r := &runner.Runner{GoJob: []string{self, jobCommand}, JavaDir: javaDir, Scale: o.scale, Progress: progress}
	r.Harness = &trial.Harness{
		Options: o.servers, Checkout: checkout, Bare: []string{self, bareCommand}, Java: r.Java, Scale: o.scale, Progress: progress,
	}
	defer func() { failures = errors.Join(failures, r.Harness.Close()) }()
	for _, row := range rows {
		r.Jobs += len(row.RunOrder())
	}
	measured := results.Results{}
	for _, row := range rows {
		figures, err := r.Run(ctx, row)
		if ctx.Err() != nil {
			return measured, errors.Join(failures, fmt.Errorf("interrupted in row %s", row.Name))
		}
		if err == nil {
			measured[row.Name] = figures
			if o.write {
				err = results.Merge(resultsFile, results.Results{row.Name: figures})
			}
		}
		failures = errors.Join(failures, err)
	}
	return measured, failures
}

func updatePage() error {
	all, err := results.Load(resultsFile)
	if err != nil {
		return err
	}
	return report.WritePage(pageFile, all, suite.Sections())
}
