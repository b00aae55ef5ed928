package report

import (
	"fmt"
	"math"
	"strings"

	"github.com/pawlmq/pawl/bench/internal/results"
	"github.com/pawlmq/pawl/bench/internal/suite"
)

// listedChecks is the most checks that are listed for a target. With more, only the worst is shown.
const listedChecks = 2

func samples(all results.Results, f suite.Figure) results.Samples {
	return all[f.Row].Figures[f.Contender.ID][f.Metric]
}

// value returns a check's result, rounded as it is shown so that the verdict agrees with what the reader
// sees.
func value(all results.Results, c suite.Check, digits int) (v float64, measured bool) {
	of := samples(all, c.Of)
	if len(of) == 0 {
		return 0, false
	}
	v = of.Median()
	if c.Over != nil {
		over := samples(all, *c.Over)
		if len(over) == 0 {
			return 0, false
		}
		v /= over.Median()
	}
	return math.Round(v*math.Pow10(digits)) / math.Pow10(digits), true
}

// judge returns what was measured for a target, or "" if nothing was, and the
// verdict.
func judge(all results.Results, t suite.Target) (measured, verdict string) {
	var shown []string
	var worst string
	missed, worstMargin := 0, math.Inf(1)
	for _, c := range t.Checks {
		v, ok := value(all, c, t.Digits)
		if !ok {
			continue
		}
		text := fmt.Sprintf("%.*f%s", t.Digits, v, t.Unit)
		if c.Label != "" {
			text += " (" + c.Label + ")"
		}
		shown = append(shown, text)
		margin := v - t.Bound
		if t.AtMost {
			margin = -margin
		}
		if margin < 0 || math.IsNaN(margin) {
			missed++
		}
		if margin < worstMargin {
			worst, worstMargin = text, margin
		}
	}
	measured = strings.Join(shown, "; ")
	if len(shown) > listedChecks {
		measured = "worst " + worst
	}
	switch {
	case missed == len(t.Checks):
		return measured, "**missed**"
	case missed > 0:
		return measured, fmt.Sprintf("**missed** in %d of %d", missed, len(t.Checks))
	case len(shown) == 0:
		return "", "not measured"
	case len(shown) < len(t.Checks):
		return measured, fmt.Sprintf("only %d of %d measured", len(shown), len(t.Checks))
	}
	return measured, "met"
}

func targetTable(all results.Results, targets []suite.Target, measuredOnly bool) string {
	var lines [][]string
	for _, t := range targets {
		measured, verdict := judge(all, t)
		if measured == "" && measuredOnly {
			continue
		}
		sign := "≥"
		if t.AtMost {
			sign = "≤"
		}
		lines = append(lines, []string{t.Name, fmt.Sprintf("%s %g%s", sign, t.Bound, t.Unit), measured, verdict})
	}
	return markdownTable([]string{"Measure", "Target", "Measured", "Verdict"}, "---", lines)
}
