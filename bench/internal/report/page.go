// Package report turns results into tables, verdicts and plots, and puts them
// into the page of results. It imports suite and results.
package report

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/pawlmq/pawl/bench/internal/results"
	"github.com/pawlmq/pawl/bench/internal/suite"
)

const (
	plotDir   = "plots" // beside the page
	endMarker = "<!-- /bench -->"
)

// Summary returns, as Markdown, the tables and targets for which there are results.
func Summary(all results.Results, sections []suite.Section) string {
	var b strings.Builder
	for _, s := range sections {
		for _, t := range s.Tables {
			if table := figureTable(all, t); table != "" {
				fmt.Fprintf(&b, "%s\n\n%s", t.Title, table)
			}
		}
		b.WriteString(targetTable(all, s.Targets, true))
	}
	return b.String()
}

// WritePage rewrites what lies between each pair of markers in the page at path,
// and writes the plots that it links to.
func WritePage(path string, all results.Results, sections []suite.Section) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return fmt.Errorf("reading the page to update: %w", err)
	}
	blocks := map[string]string{"losses": lossTable(all, sections), "setting": settingTable(all, sections)}
	plots := map[string]string{}
	for _, s := range sections {
		blocks[s.Name+"-targets"] = targetTable(all, s.Targets, false)
		blocks[s.Name+"-tables"] = tablesAndPlots(all, s, plots)
	}
	page := string(data)
	for name, block := range blocks {
		if page, err = replaceBlock(page, name, block); err != nil {
			return fmt.Errorf("updating %s: %w", path, err)
		}
	}
	for name, svg := range plots {
		file := filepath.Join(filepath.Dir(path), name)
		if err := os.MkdirAll(filepath.Dir(file), 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(file, []byte(svg), 0o644); err != nil {
			return err
		}
	}
	return os.WriteFile(path, []byte(page), 0o644)
}

// tablesAndPlots returns a section's tables as Markdown. It adds the plots that they link to to plots, by
// relative path.
func tablesAndPlots(all results.Results, s suite.Section, plots map[string]string) string {
	var b strings.Builder
	for _, t := range s.Tables {
		table := figureTable(all, t)
		if table == "" {
			continue
		}
		fmt.Fprintf(&b, "### %s\n\n", t.Title)
		if svg := plot(all, t); svg != "" {
			name := plotDir + "/" + t.Plot + ".svg"
			plots[name] = svg
			fmt.Fprintf(&b, "![%s](%s)\n\n", t.PlotTitle, name)
		}
		b.WriteString(table)
	}
	return b.String()
}

func replaceBlock(page, name, block string) (string, error) {
	marker := "<!-- bench:" + name + " -->"
	before, rest, found := strings.Cut(page, marker)
	if !found {
		return "", fmt.Errorf("the marker %s is missing", marker)
	}
	old, after, found := strings.Cut(rest, endMarker)
	if !found || strings.Contains(old, "<!-- bench:") {
		return "", fmt.Errorf("the marker %s is not closed by %s", marker, endMarker)
	}
	if block == "" {
		block = "Nothing recorded.\n\n"
	}
	return before + marker + "\n\n" + block + endMarker + after, nil
}
