package report

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pawlmq/pawl/bench/internal/results"
	"github.com/pawlmq/pawl/bench/internal/suite"
)

var (
	ours    = suite.Contender{ID: "ours", Label: "Ours", Origin: suite.Pawl}
	theirs  = suite.Contender{ID: "theirs", Label: "Theirs <&>", Origin: suite.Peer}
	control = suite.Contender{ID: "control", Label: "Control", Origin: suite.Control}

	recorded = results.Results{
		"won": {
			Figures: map[string]map[string]results.Samples{"ours": {"ns": {90, 100, 105}}, "theirs": {"ns": {400}}, "control": {"ns": {1}}},
		},
		"lost": {Figures: map[string]map[string]results.Samples{"ours": {"ns": {50}}, "theirs": {"ns": {25}}}},
	}
	table = suite.Table{
		Title: "Cost", Columns: []suite.Contender{ours, theirs, control}, Plot: "cost", PlotTitle: "Cost & more",
		Lines: []suite.Line{line("won"), line("lost"), line("unrun")},
	}
)

func line(row string) suite.Line {
	return suite.Line{Label: row, Row: suite.Row{Name: row}, Metric: "ns", Plotted: row}
}

func lead(row string) suite.Check {
	return suite.Check{
		Label: row,
		Of:    suite.Figure{Row: row, Contender: theirs, Metric: "ns"},
		Over:  &suite.Figure{Row: row, Contender: ours, Metric: "ns"},
	}
}

func TestATargetIsMetOnlyWhenEveryCheckIsMeasuredAndWithinBounds(t *testing.T) {
	for _, c := range []struct {
		rows              []string
		bound             float64
		atMost            bool
		measured, verdict string
	}{
		{[]string{"won"}, 4, false, "4.0 (won)", "met"},
		{[]string{"won"}, 4.1, false, "4.0 (won)", "**missed**"},
		{[]string{"won"}, 4, true, "4.0 (won)", "met"},
		{[]string{"won"}, 3.9, true, "4.0 (won)", "**missed**"},
		{[]string{"won", "lost"}, 1, false, "4.0 (won); 0.5 (lost)", "**missed** in 1 of 2"},
		{[]string{"won", "lost", "won"}, 0.1, false, "worst 0.5 (lost)", "met"},
		{[]string{"won", "unrun"}, 1, false, "4.0 (won)", "only 1 of 2 measured"},
		{[]string{"unrun"}, 1, true, "", "not measured"},
	} {
		target := suite.Target{Bound: c.bound, AtMost: c.atMost, Digits: 1}
		for _, row := range c.rows {
			target.Checks = append(target.Checks, lead(row))
		}
		if measured, verdict := judge(recorded, target); measured != c.measured || verdict != c.verdict {
			t.Errorf("%+v: got %q, %q", c, measured, verdict)
		}
	}
}

func TestATableShowsMedianSpreadAndAdvantage(t *testing.T) {
	want := `|  | Ours | Theirs <&> | Control |
|---|--:|--:|--:|
| won | 100 ±10% | 400 (4.00×) | 1.00 |
| lost | 50.0 | 25.0 (0.50×) | – |

`
	if got := figureTable(recorded, table); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestLossesAreListedWhicheverWayIsBetter(t *testing.T) {
	for higherIsBetter, want := range map[bool]string{
		false: "| Cost | lost | 50.0 | Theirs <&> 25.0 |",
		true:  "| Cost | won | 100 | Theirs <&> 400 |",
	} {
		table := table
		table.Lines = []suite.Line{line("won"), line("lost"), line("unrun")}
		for i := range table.Lines {
			table.Lines[i].MoreIsBetter = higherIsBetter
		}
		got := lossTable(recorded, []suite.Section{{Tables: []suite.Table{table}}})
		if lines := strings.Split(strings.TrimSpace(got), "\n"); len(lines) != 3 || lines[2] != want {
			t.Errorf("got\n%swant only %s", got, want)
		}
	}
}

func TestBarsAreInProportion(t *testing.T) {
	var svg struct {
		Title string `xml:"title"`
		Rects []struct {
			Width float64 `xml:"width,attr"`
		} `xml:"rect"`
	}
	if err := xml.Unmarshal([]byte(plot(recorded, table)), &svg); err != nil {
		t.Fatal(err)
	}
	if svg.Title != table.PlotTitle || len(svg.Rects) != 6 {
		t.Fatalf("got %+v; want the title, a background and five bars", svg)
	}
	if ratio := svg.Rects[2].Width / svg.Rects[1].Width; ratio < 3.99 || ratio > 4.01 {
		t.Errorf("the bar for 400 is %v times the bar for 100", ratio)
	}
}

func TestCurvesLieOnLogarithmicAxes(t *testing.T) {
	latencies := results.Results{"won": {Figures: map[string]map[string]results.Samples{
		"ours":   {"p50_ms": {0.1}, "p90_ms": {1}, "p99_ms": {9, 10, 20}, "p99.9_ms": {100}},
		"theirs": {"p50_ms": {1000}},
	}}}
	table := table
	table.Curves = true
	var svg struct {
		Curves []struct {
			Points string `xml:"points,attr"`
		} `xml:"polyline"`
	}
	if err := xml.Unmarshal([]byte(plot(latencies, table)), &svg); err != nil {
		t.Fatal(err)
	}
	// Four decades of latency are 200 high, and each further nine is 281.6 wide.
	for i, want := range []string{"64.0,292.0 260.8,242.0 542.4,192.0 824.0,142.0 ", "64.0,92.0 "} {
		if got := svg.Curves[i].Points; got != want {
			t.Errorf("curve %d goes through %q; want %q", i, got, want)
		}
	}
}

func TestOnlyALoneOutlierRunsOffTheScale(t *testing.T) {
	for want, highs := range map[float64][]float64{5: {1, 100, 2, 4}, 10: {1, 10, 2, 4}, 100: {1, 100}} {
		if got := scaleEnd(highs); got != want {
			t.Errorf("%v: the scale ends at %v; want %v", highs, got, want)
		}
	}
}

func writePage(t *testing.T, page string) (path, written string, err error) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "page.md")
	if err := os.WriteFile(path, []byte(page), 0o644); err != nil {
		t.Fatal(err)
	}
	err = WritePage(path, recorded, []suite.Section{{Name: "s", Tables: []suite.Table{table}}})
	data, readErr := os.ReadFile(path)
	if readErr != nil {
		t.Fatal(readErr)
	}
	return path, string(data), err
}

const blankPage = `before <!-- bench:s-targets -->stale<!-- /bench --> between <!-- bench:s-tables --><!-- /bench -->
<!-- bench:losses --><!-- /bench --><!-- bench:setting --><!-- /bench --> after`

func TestOnlyTheTextBetweenMarkersChanges(t *testing.T) {
	path, page, err := writePage(t, blankPage)
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"before <!--", "--> between <!--", "--> after", "(plots/cost.svg)", "400 (4.00×)"} {
		if !strings.Contains(page, want) {
			t.Errorf("the page lacks %q:\n%s", want, page)
		}
	}
	if strings.Contains(page, "stale") {
		t.Error("the old text is still there")
	}
	if _, err := os.Stat(filepath.Join(filepath.Dir(path), "plots", "cost.svg")); err != nil {
		t.Error(err)
	}
	if _, again, err := writePage(t, page); err != nil || again != page {
		t.Errorf("a second pass gave %v and\n%s", err, again)
	}
}

func TestABrokenMarkerLeavesThePageAlone(t *testing.T) {
	for _, broken := range []string{
		strings.Replace(blankPage, "bench:s-targets", "bench:other", 1),
		strings.Replace(blankPage, "stale<!-- /bench -->", "", 1),
	} {
		if _, page, err := writePage(t, broken); err == nil || !strings.Contains(err.Error(), "s-targets") || page != broken {
			t.Errorf("got %v and\n%s", err, page)
		}
	}
}
