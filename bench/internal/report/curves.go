package report

import (
	"fmt"
	"html"
	"math"
	"slices"
	"strings"

	"github.com/pawlmq/pawl/bench/internal/results"
	"github.com/pawlmq/pawl/bench/internal/suite"
)

// These are the dimensions of a panel of curves, in pixels.
const (
	curvesTop    = 92
	curvesHeight = 200
	axisWidth    = 48 // for the numbers to the left of a panel
	legendPitch  = 170
)

// A competitor's curve is dashed, so that the curves differ in more than colour.
const curveStyle = `<style>
.grid{stroke:#d1d9e0}.curve{fill:none;stroke-width:2.5;stroke-linejoin:round}.band{opacity:.18}
.curve.pawl{stroke:#2f81f7}.curve.peer{stroke:#8c959f;stroke-dasharray:7 4}
@media (prefers-color-scheme:dark){.grid{stroke:#3d444d}}
</style>
`

var labelledPercentiles = []float64{50, 90, 99, 99.9}

// curves draws each column's latency against the percentile, in a panel for each line's row.
func curves(all results.Results, t suite.Table, panels []suite.Line) string {
	var b strings.Builder
	height := curvesTop + curvesHeight + 50
	beginPlot(&b, t, height, curveStyle)
	for i, c := range t.Columns {
		x := margin + i*legendPitch
		fmt.Fprintf(&b, `<path class="curve %s" d="M%d 48h29"/><text x="%d" y="52">%s</text>`+"\n",
			barClass[c.Origin], x, x+36, html.EscapeString(c.Label))
	}
	width := (plotWidth - 2*margin) / len(panels)
	for i, l := range panels {
		drawCurves(&b, all, t, l, float64(margin+i*width+axisWidth), float64(width-axisWidth-20))
	}
	endPlot(&b, height, "Curves are medians; bands run from the lowest run to the highest. Both axes are logarithmic.")
	return b.String()
}

// A point is a contender's latency at one percentile, over its runs.
type point struct{ percentile, low, median, high float64 }

func curvePoints(all results.Results, row string, c suite.Contender) (points []point) {
	for _, p := range suite.Percentiles {
		if s := samples(all, suite.Figure{Row: row, Contender: c, Metric: suite.PercentileMetric(p)}); len(s) > 0 {
			points = append(points, point{p, slices.Min(s), s.Median(), slices.Max(s)})
		}
	}
	return points
}

// decades returns the powers of ten that enclose a row's curves.
func decades(all results.Results, t suite.Table, row string) (low, high float64) {
	low, high = math.Inf(1), math.Inf(-1)
	for _, c := range t.Columns {
		for _, p := range curvePoints(all, row, c) {
			low, high = min(low, math.Floor(logMs(p.low))), max(high, math.Ceil(logMs(p.high)))
		}
	}
	return low, max(high, low+1)
}

func logMs(ms float64) float64 { return math.Log10(max(ms, 0.001)) }

// nines is 1 at the 90th percentile, 2 at the 99th, and so on.
func nines(percentile float64) float64 { return -math.Log10(1 - percentile/100) }

func drawCurves(b *strings.Builder, all results.Results, t suite.Table, l suite.Line, left, width float64) {
	low, high := decades(all, t, l.Row.Name)
	if math.IsInf(low, 0) {
		return
	}
	first, last := nines(suite.Percentiles[0]), nines(suite.Percentiles[len(suite.Percentiles)-1])
	x := func(percentile float64) float64 { return left + width*(nines(percentile)-first)/(last-first) }
	y := func(ms float64) float64 { return curvesTop + curvesHeight*(high-logMs(ms))/(high-low) }

	fmt.Fprintf(b, `<text class="panel" x="%.0f" y="%d">%s</text>`+"\n", left, curvesTop-12, html.EscapeString(l.Plotted))
	for power := low; power <= high; power++ {
		ms := math.Pow10(int(power))
		fmt.Fprintf(b, `<path class="grid" d="M%.0f %.0fh%.0f"/><text x="%.0f" y="%.0f" text-anchor="end">%g</text>`+"\n",
			left, y(ms), width, left-6, y(ms)+4, ms)
	}
	for _, p := range labelledPercentiles {
		fmt.Fprintf(b, `<path class="grid" d="M%.0f %dv%d"/><text x="%.0f" y="%d" text-anchor="middle">p%g</text>`+"\n",
			x(p), curvesTop, curvesHeight, x(p), curvesTop+curvesHeight+17, p)
	}
	for _, c := range t.Columns {
		var medians, highs, lows string
		for _, p := range curvePoints(all, l.Row.Name, c) {
			at := func(ms float64) string { return fmt.Sprintf("%.1f,%.1f ", x(p.percentile), y(ms)) }
			medians, highs, lows = medians+at(p.median), highs+at(p.high), at(p.low)+lows
		}
		fmt.Fprintf(b, `<polygon class="band %s" points="%s"/><polyline class="curve %[1]s" points="%[3]s"/>`+"\n",
			barClass[c.Origin], highs+lows, medians)
	}
}
