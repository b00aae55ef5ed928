// Bench runs Pawl and its peers side by side, and writes the tables and plots of
// docs/performance.md. README.md says how to use it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/pawlmq/pawl/bench/internal/report"
	"github.com/pawlmq/pawl/bench/internal/results"
	"github.com/pawlmq/pawl/bench/internal/runner"
	"github.com/pawlmq/pawl/bench/internal/suite"
)

// Paths are relative to the bench directory.
const (
	resultsFile = "results.json"
	pageFile    = "../docs/performance.md"
	javaDir     = "java"
)

func main() {
	var err error
	if len(os.Args) > 1 && os.Args[1] == jobCommand {
		err = runJob(os.Args[2:], os.Stdout)
	} else {
		ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
		err = run(ctx, os.Args[1:], os.Stdout, os.Stderr)
		stop()
	}
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

type options struct {
	rows, only          string
	repeats             int
	scale               float64
	list, write, render bool
}

func parseOptions(args []string, stderr io.Writer) (options, error) {
	var o options
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.SetOutput(stderr)
	flags.StringVar(&o.rows, "rows", "", "run only the rows whose names match this `regexp`")
	flags.StringVar(&o.only, "only", "", "run only these `contenders`, separated by commas")
	flags.IntVar(&o.repeats, "repeats", 0, "turns for each contender (default: 3, or 1 for the slowest)")
	flags.Float64Var(&o.scale, "scale", 1, "shrink counts and durations by this factor, to try things out")
	flags.BoolVar(&o.list, "list", false, "list the rows and their contenders, and run nothing")
	flags.BoolVar(&o.write, "write", false, "merge each finished row into "+resultsFile+", and update "+pageFile)
	flags.BoolVar(&o.render, "render", false, "update "+pageFile+" from "+resultsFile+", and run nothing")
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	switch {
	case flags.NArg() > 0:
		return o, fmt.Errorf("unexpected argument %q; rows are chosen with -rows", flags.Arg(0))
	case o.repeats < 0:
		return o, fmt.Errorf("-repeats is %d; it cannot be negative", o.repeats)
	case o.write && (o.only != "" || o.scale != 1):
		return o, errors.New("-write records only whole rows at full scale; leave out -only and -scale")
	}
	return o, checkScale(o.scale)
}

func (o options) chooseRows() ([]suite.Row, error) {
	pattern, err := regexp.Compile(o.rows)
	if err != nil {
		return nil, fmt.Errorf("-rows: %w", err)
	}
	only := strings.FieldsFunc(o.only, func(r rune) bool { return r == ',' })
	unseen := slices.Clone(only)
	var rows []suite.Row
	for _, s := range suite.Sections() {
		for _, row := range s.Rows {
			row.Contenders = slices.DeleteFunc(slices.Clone(row.Contenders), func(c suite.Contender) bool {
				return len(only) > 0 && !slices.Contains(only, c.ID)
			})
			if !pattern.MatchString(row.Name) || len(row.Contenders) == 0 {
				continue
			}
			for _, c := range row.Contenders {
				unseen = slices.DeleteFunc(unseen, func(id string) bool { return id == c.ID })
			}
			if o.repeats > 0 {
				row.Repeats, row.Once = o.repeats, nil
			}
			rows = append(rows, row)
		}
	}
	if len(unseen) > 0 {
		return nil, fmt.Errorf("no chosen row has a contender called %q; see -list", unseen[0])
	}
	if len(rows) == 0 {
		return nil, fmt.Errorf("no row matches %q; see -list", o.rows)
	}
	return rows, nil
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
		// Before a run too, so that a broken page or results file wastes none of it.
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
		fmt.Fprintf(w, "%-18s", row.Name)
		for _, c := range row.Contenders {
			fmt.Fprint(w, " ", c.ID)
		}
		fmt.Fprintln(w)
	}
}

// runRows goes on past a row that fails, and returns the others.
func runRows(ctx context.Context, o options, rows []suite.Row, progress io.Writer) (results.Results, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	r := runner.Runner{GoJob: []string{self, jobCommand}, JavaDir: javaDir, Scale: o.scale, Progress: progress}
	for _, row := range rows {
		r.Jobs += len(row.Turns())
	}
	measured := results.Results{}
	var failures error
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
