package report

import (
	"fmt"
	"html"
	"slices"
	"strings"

	"github.com/pawlmq/pawl/bench/internal/results"
	"github.com/pawlmq/pawl/bench/internal/suite"
)

// The plot's measurements, in pixels.
const (
	plotWidth  = 860
	margin     = 16
	labelWidth = 172
	valueWidth = 58 // kept free for the number after the longest bar
	barsTop    = 68
	barPitch   = 24
	barHeight  = 16
)

// The plot brings its own background, so it stays legible on a page whose theme
// is not the one that the browser reports.
const plotStyle = `<style>
text{font:13px system-ui,sans-serif;fill:#1f2328}.title{font-size:15px;font-weight:600}
.panel{font-weight:600}.note{font-size:11px;fill:#59636e}
.card{fill:#fff;stroke:#d1d9e0}.range{stroke:#1f2328}.cut{stroke:#fff;stroke-width:4}
.pawl{fill:#2f81f7}.standard{fill:#e08a1e}.peer{fill:#8c959f}.control{fill:none;stroke:#8c959f;stroke-dasharray:3 2}
@media (prefers-color-scheme:dark){text{fill:#e6edf3}.note{fill:#9198a1}.card{fill:#0d1117;stroke:#3d444d}
.range{stroke:#e6edf3}.cut{stroke:#0d1117}}
</style>
`

var barClass = map[suite.Origin]string{suite.Pawl: "pawl", suite.Standard: "standard", suite.Peer: "peer", suite.Control: "control"}

// plot draws a panel for each of the table's plotted lines that has been
// measured, or returns "" if none has.
func plot(all results.Results, t suite.Table) string {
	panels := slices.DeleteFunc(slices.Clone(t.Lines), func(l suite.Line) bool {
		_, measured := all[l.Row.Name]
		return l.Plotted == "" || !measured
	})
	if len(panels) == 0 {
		return ""
	}
	if t.Curves {
		return curves(all, t, panels)
	}
	var b strings.Builder
	height := barsTop + len(t.Columns)*barPitch + 26
	beginPlot(&b, t, height, "")
	for i, c := range t.Columns {
		fmt.Fprintf(&b, `<text x="%d" y="%d" text-anchor="end">%s</text>`+"\n",
			margin+labelWidth-8, baseline(i), html.EscapeString(c.Label))
	}
	width := (plotWidth - 2*margin - labelWidth) / len(panels)
	for i, l := range panels {
		drawPanel(&b, all, t, l, float64(margin+labelWidth+i*width), float64(width-valueWidth))
	}
	endPlot(&b, height, "Bars are medians; lines run from the lowest run to the highest. "+
		"Each panel has its own linear scale; a broken bar runs off it.")
	return b.String()
}

func beginPlot(b *strings.Builder, t suite.Table, height int, moreStyle string) {
	title := html.EscapeString(t.PlotTitle)
	fmt.Fprintf(b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img">`+"\n",
		plotWidth, height)
	fmt.Fprintf(b, "<title>%s</title>\n%s%s", title, plotStyle, moreStyle)
	fmt.Fprintf(b, `<rect class="card" x=".5" y=".5" width="%d" height="%d" rx="6"/>`+"\n", plotWidth-1, height-1)
	fmt.Fprintf(b, `<text class="title" x="%d" y="28">%s</text>`+"\n", margin, title)
}

func endPlot(b *strings.Builder, height int, note string) {
	fmt.Fprintf(b, `<text class="note" x="%d" y="%d">%s</text>`+"\n</svg>\n", margin, height-10, note)
}

func baseline(bar int) int { return barsTop + bar*barPitch + barHeight - 3 }

// scaleEnd is the value of a full-length bar. One bar that would flatten three or
// more others runs off the scale instead.
func scaleEnd(highs []float64) float64 {
	slices.Sort(highs)
	n := len(highs)
	if n >= 4 && highs[n-2] > 0 && highs[n-1] > 3*highs[n-2] {
		return 1.25 * highs[n-2]
	}
	return slices.Max(append(highs, 1e-9))
}

func drawPanel(b *strings.Builder, all results.Results, t suite.Table, l suite.Line, left, width float64) {
	fmt.Fprintf(b, `<text class="panel" x="%.0f" y="%d">%s</text>`+"\n", left, barsTop-10, html.EscapeString(l.Plotted))
	var highs []float64
	for _, c := range t.Columns {
		if s := lineSamples(all, l, c); len(s) > 0 {
			highs = append(highs, slices.Max(s))
		}
	}
	end := scaleEnd(highs)
	length := func(v float64) float64 { return max(min(v/end, 1)*width, 1) }
	for i, c := range t.Columns {
		s := lineSamples(all, l, c)
		if len(s) == 0 {
			continue
		}
		top, low, high := barsTop+i*barPitch, left+length(slices.Min(s)), left+length(slices.Max(s))
		fmt.Fprintf(b, `<rect class="%s" x="%.0f" y="%d" width="%.1f" height="%d"/>`,
			barClass[c.Origin], left, top, length(s.Median()), barHeight)
		if s.Median() > end {
			fmt.Fprintf(b, `<path class="cut" d="M%.0f %dl-6 %d"/>`, high-10, top-1, barHeight+2)
		}
		if high-low >= 1 {
			fmt.Fprintf(b, `<path class="range" d="M%.1f %dH%.1f"/>`, low, top+barHeight/2, high)
		}
		fmt.Fprintf(b, `<text x="%.0f" y="%d">%s</text>`+"\n", high+5, baseline(i), number(s.Median()))
	}
}
