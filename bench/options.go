package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/pawlmq/pawl/bench/internal/suite"
	"github.com/pawlmq/pawl/bench/internal/trial"
)

// maxStretch keeps one run within about 20 GB of disk.
const maxStretch = 12

type options struct {
	sections, rows, only string
	repeats              int
	scale                float64
	list, write, render  bool
	servers              trial.Options
}

func parseOptions(args []string, stderr io.Writer) (options, error) {
	var o options
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.SetOutput(stderr)
	flags.StringVar(&o.sections, "sections", "",
		"run only the rows of these `sections`, separated by commas: wheel, purgatory, broker, clients, schedule")
	flags.StringVar(&o.rows, "rows", "", "run only the rows whose names match this `regexp`")
	flags.StringVar(&o.only, "only", "", "run only these `contenders`, separated by commas")
	flags.IntVar(&o.repeats, "repeats", 0, "runs of each contender (default: the row's own, from 1 to 11)")
	flags.Float64Var(&o.scale, "scale", 1, "shrink counts and durations by this factor, to try things out")
	flags.BoolVar(&o.list, "list", false, "list the rows and their contenders, and run nothing")
	flags.BoolVar(&o.write, "write", false, "merge each finished row into "+resultsFile+", and update the page")
	flags.BoolVar(&o.render, "render", false, "update the page from "+resultsFile+", and run nothing")
	flags.StringVar(&o.servers.Dir, "dir", ".", "a `directory` on the disk that the brokers are to use")
	flags.StringVar(&o.servers.Pawl, "pawl", "", "run this `binary`, not one built from the checkout")
	flags.StringVar(&o.servers.ProfileDir, "profile", "", "save CPU and heap profiles of the pawl binary in this `directory`")
	flags.IntVar(&o.servers.Stretch, "stretch", 1, "make the brokers' windows this many `times` as long")
	flags.Float64Var(&o.servers.Rate, "rate",
		0, "`records` a second in the latency rows (default: half of Kafka's top rate, or 5000 without Kafka)")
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
		return o, errors.New("-write records only the method that the page describes; leave out -pawl, -profile, -stretch and -rate")
	case o.servers.Stretch < 1 || o.servers.Stretch > maxStretch:
		return o, fmt.Errorf("-stretch is %d; it must be from 1 to %d", o.servers.Stretch, maxStretch)
	case o.servers.Rate != 0 && !(o.servers.Rate >= 10 && o.servers.Rate <= 1e6):
		return o, fmt.Errorf("-rate is %v; it must be from 10 to a million", o.servers.Rate)
	}
	return o, checkScale(o.scale)
}

func splitList(list string) []string {
	return strings.FieldsFunc(list, func(r rune) bool { return r == ',' })
}

func (o options) chooseSections() (chosen []suite.Section, err error) {
	all := suite.Sections()
	if o.sections == "" {
		return all, nil
	}
	for _, name := range splitList(o.sections) {
		at := slices.IndexFunc(all, func(s suite.Section) bool { return s.Name == name })
		if at < 0 {
			return nil, fmt.Errorf("no section is called %q; see -help", name)
		}
		chosen = append(chosen, all[at])
	}
	return chosen, nil
}

func (o options) chooseRows() ([]suite.Row, error) {
	pattern, err := regexp.Compile(o.rows)
	if err != nil {
		return nil, fmt.Errorf("-rows: %w", err)
	}
	sections, err := o.chooseSections()
	if err != nil {
		return nil, err
	}
	only := splitList(o.only)
	unseen := slices.Clone(only)
	var rows []suite.Row
	for _, s := range sections {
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
	return kafkaClusterLast(rows), nil
}

// kafkaClusterLast moves the rows that need several Kafka nodes to the end. One Kafka runs at a time, and takes
// minutes to warm up, so each size of cluster should start only once.
func kafkaClusterLast(rows []suite.Row) []suite.Row {
	var first, last []suite.Row
	for _, row := range rows {
		if row.Load.Nodes > 1 && slices.ContainsFunc(row.Contenders, func(c suite.Contender) bool { return c.Java }) {
			last = append(last, row)
		} else {
			first = append(first, row)
		}
	}
	return append(first, last...)
}
