package report

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/pawlmq/pawl/bench/internal/results"
	"github.com/pawlmq/pawl/bench/internal/suite"
)

// markdownTable aligns all columns but the first as given. It returns "" if there are no lines.
func markdownTable(head []string, align string, lines [][]string) string {
	if len(lines) == 0 {
		return ""
	}
	var b strings.Builder
	fmt.Fprintf(&b, "| %s |\n|---|%s\n", strings.Join(head, " | "), strings.Repeat(align+"|", len(head)-1))
	for _, cells := range lines {
		fmt.Fprintf(&b, "| %s |\n", strings.Join(cells, " | "))
	}
	return b.String() + "\n"
}

// number shows about three significant digits.
func number(v float64) string {
	switch size := math.Abs(v); {
	case size >= 999_500:
		return fmt.Sprintf("%.2fM", v/1e6)
	case size >= 10_000:
		return fmt.Sprintf("%.0fk", v/1e3)
	case size >= 100:
		return fmt.Sprintf("%.0f", v)
	case size >= 10:
		return fmt.Sprintf("%.1f", v)
	case size < 0.005:
		return "0"
	}
	return fmt.Sprintf("%.2f", v)
}

func cell(s results.Samples) string {
	if len(s) == 0 {
		return "–"
	}
	text := number(s.Median())
	if spread, ok := s.Spread(); ok && text != "0" {
		text += fmt.Sprintf(" ±%.0f%%", spread*100)
	}
	return text
}

func lineSamples(all results.Results, l suite.Line, c suite.Contender) results.Samples {
	return samples(all, suite.Figure{Row: l.Row.Name, Contender: c, Metric: l.Metric})
}

// advantage is how many times better a is than b. It is not defined unless both
// were measured, and are positive.
func advantage(l suite.Line, a, b results.Samples) (times float64, defined bool) {
	if len(a) == 0 || len(b) == 0 || a.Median() <= 0 || b.Median() <= 0 {
		return 0, false
	}
	if l.MoreIsBetter {
		return a.Median() / b.Median(), true
	}
	return b.Median() / a.Median(), true
}

func isRival(c suite.Contender) bool { return c.Origin == suite.Standard || c.Origin == suite.Peer }

// figureTable shows the lines that have been measured. Each rival's cell ends
// with the first column's advantage over it.
func figureTable(all results.Results, t suite.Table) string {
	head := []string{""}
	for _, c := range t.Columns {
		head = append(head, c.Label)
	}
	var lines [][]string
	for _, l := range t.Lines {
		if _, ok := all[l.Row.Name]; !ok {
			continue
		}
		cells := []string{l.Label}
		for _, c := range t.Columns {
			s := lineSamples(all, l, c)
			text := cell(s)
			if times, ok := advantage(l, lineSamples(all, l, t.Columns[0]), s); ok && isRival(c) {
				text += " (" + number(times) + "×)"
			}
			cells = append(cells, text)
		}
		lines = append(lines, cells)
	}
	return markdownTable(head, "--:", lines)
}

// lossTable lists every line on which a rival's median beats that of the first
// column.
func lossTable(all results.Results, sections []suite.Section) string {
	var lines [][]string
	for _, s := range sections {
		for _, t := range s.Tables {
			for _, l := range t.Lines {
				ours := lineSamples(all, l, t.Columns[0])
				var winners []string
				for _, c := range t.Columns {
					theirs := lineSamples(all, l, c)
					if isRival(c) && beats(l, theirs, ours) {
						winners = append(winners, c.Label+" "+number(theirs.Median()))
					}
				}
				if winners != nil {
					lines = append(lines, []string{t.Title, l.Label, number(ours.Median()), strings.Join(winners, "; ")})
				}
			}
		}
	}
	return markdownTable([]string{"Table", "Line", "Pawl", "Better"}, "---", lines)
}

func beats(l suite.Line, a, b results.Samples) bool {
	if len(a) == 0 || len(b) == 0 {
		return false
	}
	if l.MoreIsBetter {
		return a.Median() > b.Median()
	}
	return a.Median() < b.Median()
}

// settingTable says when and where the sections' rows were run.
func settingTable(all results.Results, sections []suite.Section) string {
	rows, java := map[results.Setting][]string{}, map[results.Setting]string{}
	var order []results.Setting
	for _, section := range sections {
		own := map[results.Setting][]string{}
		for _, row := range section.Rows {
			recorded, ok := all[row.Name]
			if !ok {
				continue
			}
			s := recorded.Setting
			s.Java = "" // rows with no Java contender belong with the rest of their run
			if !slices.Contains(order, s) {
				order = append(order, s)
			}
			own[s], java[s] = append(own[s], row.Name), max(java[s], recorded.Setting.Java)
		}
		for s, names := range own {
			if len(own) == 1 {
				names = []string{"the " + section.Name + "'s"}
			}
			rows[s] = append(rows[s], names...)
		}
	}
	var lines [][]string
	for _, s := range order {
		lines = append(lines, []string{s.Date, s.Commit, s.Machine, s.Go, java[s], strings.Join(rows[s], ", ")})
	}
	return markdownTable([]string{"Date", "Commit", "Machine", "Go", "Java", "Rows"}, "---", lines)
}
