package main

import (
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/pawlmq/pawl/bench/internal/report"
	"github.com/pawlmq/pawl/bench/internal/results"
	"github.com/pawlmq/pawl/bench/internal/suite"
	"github.com/pawlmq/pawl/bench/internal/trial"
)

// TestMain lets the test binary stand in for the program in a job's process.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && (os.Args[1] == jobCommand || os.Args[1] == bareCommand) {
		main()
		return
	}
	m.Run()
}

func TestEveryGoContenderGivesTheFiguresThatTheReportReads(t *testing.T) {
	for _, s := range suite.Sections() {
		for _, row := range s.Rows {
			if row.HasServers() || strings.HasSuffix(row.Name, "/10M") || row.Name == "idle" && runtime.GOOS != "linux" {
				continue
			}
			t.Run(row.Name, func(t *testing.T) {
				t.Parallel()
				row.Repeats, row.Size = 1, min(row.Size, 100_000)
				row.Contenders = slices.DeleteFunc(slices.Clone(row.Contenders), func(c suite.Contender) bool {
					// A search takes seconds, and the two rate rows differ only in their traffic.
					return c.Java || row.Name == "rate-200ms" && c.Origin != suite.Control
				})
				got, err := runRows(t.Context(), options{scale: 0.01}, []suite.Row{row}, io.Discard)
				if err != nil {
					t.Fatal(err)
				}
				checkFigures(t, s, row, got)
			})
		}
	}
}

func TestPawlAndTheBareLoopGiveTheFiguresThatTheReportReads(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("the broker's rows need Linux")
	}
	t.Parallel()
	for _, s := range suite.Sections() {
		var rows []suite.Row
		for _, row := range s.Rows {
			// Other clients need other programs, and one cluster row is slow enough.
			if row.HasServers() && row.Load.Client == "" && !strings.HasPrefix(row.Name, "latency/3-nodes") {
				row.Repeats = 1
				row.Contenders = slices.DeleteFunc(slices.Clone(row.Contenders), func(c suite.Contender) bool {
					return c.Java || row.Load.Nodes > 1 && !c.Fsyncs()
				})
				rows = append(rows, row)
			}
		}
		dir := t.TempDir()
		got, err := runRows(t.Context(), options{scale: 0.01, servers: trial.Options{Dir: dir}}, rows, io.Discard)
		if err != nil {
			t.Fatal(err)
		}
		for _, row := range rows {
			checkFigures(t, s, row, got)
		}
		if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
			t.Errorf("the run left %v on the disk (%v)", left, err)
		}
	}
}

func checkFigures(t *testing.T, s suite.Section, row suite.Row, got results.Results) {
	t.Helper()
	for _, f := range figuresRead(s) {
		ran := f.Row == row.Name && slices.Contains(row.Contenders, f.Contender)
		if ran && len(got[f.Row].Figures[f.Contender.ID][f.Metric]) != 1 {
			t.Errorf("%s gave no %s in row %s", f.Contender.ID, f.Metric, f.Row)
		}
	}
}

func figuresRead(s suite.Section) []suite.Figure {
	var figures []suite.Figure
	for _, table := range s.Tables {
		for _, l := range table.Lines {
			for _, c := range l.Row.Contenders {
				figures = append(figures, suite.Figure{Row: l.Row.Name, Contender: c, Metric: l.Metric})
			}
		}
	}
	return figures
}

func TestEveryTargetRestsOnFiguresThatATableShows(t *testing.T) {
	for _, s := range suite.Sections() {
		shown := figuresRead(s)
		for _, target := range s.Targets {
			for _, c := range target.Checks {
				if !slices.Contains(shown, c.Of) || c.Over != nil && !slices.Contains(shown, *c.Over) {
					t.Errorf("%s: no table shows %v or %v", target.Name, c.Of, c.Over)
				}
			}
		}
	}
}

func TestContendersAlternate(t *testing.T) {
	var progress, tables strings.Builder
	args := strings.Fields("-rows ^reset/10k -only pawl,std -repeats 2 -scale 0.01")
	if err := run(t.Context(), args, &tables, &progress); err != nil {
		t.Fatal(err)
	}
	var order []string
	for line := range strings.Lines(progress.String()) {
		order = append(order, strings.Fields(line)[3])
	}
	if want := []string{"pawl:", "std:", "std:", "pawl:"}; !slices.Equal(order, want) {
		t.Errorf("the order was %v; want %v", order, want)
	}
	if !strings.Contains(tables.String(), "| 10k, one goroutine |") {
		t.Errorf("no table was printed:\n%s", &tables)
	}
}

func TestEachSizeOfKafkaClusterStartsOnce(t *testing.T) {
	rows, err := options{sections: "broker,clients", only: "kafka"}.chooseRows()
	if err != nil {
		t.Fatal(err)
	}
	rows = slices.DeleteFunc(rows, func(r suite.Row) bool { return !r.HasServers() })
	if !slices.IsSortedFunc(rows, func(a, b suite.Row) int { return a.Load.Nodes - b.Load.Nodes }) {
		t.Error("a row on one Kafka node comes after a row on three")
	}
}

func TestAFailedRowIsReportedAndTheRunGoesOn(t *testing.T) {
	pawl := []suite.Contender{{ID: "pawl"}}
	got, err := runRows(t.Context(), options{scale: 0.01}, []suite.Row{
		{Name: "bad", Workload: "nonsense", Size: 1000, Repeats: 1, Contenders: pawl},
		{Name: "good", Workload: "reset", Size: 1000, Repeats: 1, Contenders: pawl},
	}, io.Discard)
	if err == nil || !strings.Contains(err.Error(), `no workload is called "nonsense"`) {
		t.Errorf("got %v; want the job's own error", err)
	}
	if _, ok := got["good"]; !ok || len(got) != 1 {
		t.Errorf("got %v; want only the good row", got)
	}
}

func TestBadArgumentsAreNamed(t *testing.T) {
	for args, want := range map[string]string{
		"-rows nothing":                `no row matches "nothing"`,
		"-sections cellar":             `no section is called "cellar"`,
		"-sections wheel -rows parked": `no row matches "parked"`,
		"-rows (":                      "-rows: error parsing",
		"-rows context -only netty":    `contender called "netty"`,
		"-write -only pawl":            "only whole rows",
		"-write -scale 0.5":            "only whole rows",
		"-write -stretch 2":            "only the method",
		"-write -rate 100":             "only the method",
		"-stretch 0":                   "from 1 to 12",
		"-rate NaN":                    "from 10 to a million",
		"-scale 0":                     "from 0.01 to 1",
		"-repeats -1":                  "negative",
		"reset":                        `unexpected argument "reset"`,
	} {
		if err := run(t.Context(), strings.Fields(args), io.Discard, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v; want %q", args, err, want)
		}
	}
}

func TestThePageShowsTheRecordedResults(t *testing.T) {
	page, err := os.ReadFile(pageFile)
	if err != nil {
		t.Fatal(err)
	}
	all, err := results.Load(resultsFile)
	if err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(t.TempDir(), "page.md")
	if err := os.WriteFile(path, page, 0o644); err != nil {
		t.Fatal(err)
	}
	if err := report.WritePage(path, all, suite.Sections()); err != nil {
		t.Fatal(err)
	}
	if fresh, err := os.ReadFile(path); err != nil || string(fresh) != string(page) {
		t.Errorf("%s is out of date; run `go run . -render` (%v)", pageFile, err)
	}
}
