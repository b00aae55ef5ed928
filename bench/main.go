// Bench runs Pawl and its peers side by side, and writes the tables and plots of
// the performance pages. README.md says how to use it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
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
	docsDir     = "../docs"
	javaDir     = "java"
)

// maxStretch keeps a turn within 20 GB or so of disk.
const maxStretch = 12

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

type options struct {
	rows, only          string
	repeats             int
	scale               float64
	list, write, render bool
	servers             trial.Options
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
	flags.BoolVar(&o.write, "write", false, "merge each finished row into "+resultsFile+", and update the pages")
	flags.BoolVar(&o.render, "render", false, "update the pages from "+resultsFile+", and run nothing")
	flags.StringVar(&o.servers.Dir, "dir", ".", "a `directory` on the disk that the brokers are to use")
	flags.StringVar(&o.servers.Pawl, "pawl", "", "run this `binary`, not one built from the checkout")
	flags.StringVar(&o.servers.ProfileDir, "profile", "", "save CPU and heap profiles of the pawl binary in this `directory`")
	flags.IntVar(&o.servers.Stretch, "stretch", 1, "make the brokers' windows this many `times` as long")
	flags.Float64Var(&o.servers.Rate, "rate", 0, "`records` a second in the latency rows (default: half of Kafka's top rate, or 5000 without Kafka)")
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
	case o.write && (o.servers.Pawl != "" || o.servers.ProfileDir != "" || o.servers.Stretch != 1 || o.servers.Rate != 0):
		return o, errors.New("-write records only the method that the pages describe; leave out -pawl, -profile, -stretch and -rate")
	case o.servers.Stretch < 1 || o.servers.Stretch > maxStretch:
		return o, fmt.Errorf("-stretch is %d; it must be from 1 to %d", o.servers.Stretch, maxStretch)
	case o.servers.Rate != 0 && !(o.servers.Rate >= 10 && o.servers.Rate <= 1e6):
		return o, fmt.Errorf("-rate is %v; it must be from 10 to a million", o.servers.Rate)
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
		if err := updatePages(); err != nil || o.render {
			return err
		}
	}
	measured, err := runRows(ctx, o, rows, stderr)
	fmt.Fprint(stdout, report.Summary(measured, suite.Sections()))
	if o.write {
		err = errors.Join(err, updatePages())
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
	r.Arena = &trial.Arena{
		Options: o.servers, Checkout: checkout, Bare: []string{self, bareCommand}, Java: r.Java, Scale: o.scale, Progress: progress,
	}
	defer func() { failures = errors.Join(failures, r.Arena.Close()) }()
	for _, row := range rows {
		r.Jobs += len(row.Turns())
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

func updatePages() error {
	all, err := results.Load(resultsFile)
	if err != nil {
		return err
	}
	for _, p := range suite.Pages() {
		if err := report.WritePage(filepath.Join(docsDir, p.File), all, p.Sections); err != nil {
			return err
		}
	}
	return nil
}
