// Package results owns the file of raw figures, and their statistics. It
// imports no other package of the benchmark.
package results

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strconv"
)

// Results holds the latest run of each row, by the row's name. A row is only
// ever replaced whole, so the figures compared within it come from one run.
type Results map[string]Row

// A Row is one run of all the contenders at one workload.
type Row struct {
	Setting Setting                       `json:"setting"`
	Figures map[string]map[string]Samples `json:"figures"` // by contender, then metric
}

// A Setting says when and where a row was run.
type Setting struct {
	Date    string `json:"date"`
	Commit  string `json:"commit"`
	Machine string `json:"machine"`
	Go      string `json:"go"`
	Java    string `json:"java,omitempty"`
}

// Add records the figures of one run of a contender, to four significant digits.
func (r *Row) Add(contender string, figures map[string]float64) {
	if r.Figures == nil {
		r.Figures = map[string]map[string]Samples{}
	}
	if r.Figures[contender] == nil {
		r.Figures[contender] = map[string]Samples{}
	}
	for metric, v := range figures {
		v, _ = strconv.ParseFloat(strconv.FormatFloat(v, 'g', 4, 64), 64)
		r.Figures[contender][metric] = append(r.Figures[contender][metric], v)
	}
}

// Load reads a results file. One that does not exist yet holds no rows.
func Load(path string) (Results, error) {
	all := Results{}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return all, nil
	}
	if err == nil {
		err = json.Unmarshal(data, &all)
	}
	if err == nil && all == nil {
		err = errors.New("it holds null, not rows")
	}
	if err != nil {
		return nil, fmt.Errorf("reading results from %s: %w", path, err)
	}
	return all, nil
}

// Merge puts rows into the file at path, and keeps its other rows.
func Merge(path string, rows Results) error {
	all, err := Load(path)
	if err != nil {
		return err
	}
	maps.Copy(all, rows)

	// A line for each row, so that a diff shows which rows were run again.
	var lines [][]byte
	for _, name := range slices.Sorted(maps.Keys(all)) {
		line, err := json.Marshal(Results{name: all[name]})
		if err != nil {
			return fmt.Errorf("encoding row %s: %w", name, err)
		}
		lines = append(lines, line[1:len(line)-1])
	}
	data := fmt.Appendf(nil, "{\n%s\n}\n", bytes.Join(lines, []byte(",\n")))

	// An interrupted run must not lose the rows before it.
	if err := os.WriteFile(path+".new", data, 0o644); err != nil {
		return fmt.Errorf("saving results: %w", err)
	}
	return os.Rename(path+".new", path)
}

// Samples are the repeats of one measurement.
type Samples []float64

// Median returns the median. There must be at least one sample.
func (s Samples) Median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

// Spread is the distance from the median to the farthest sample, as a fraction
// of the median. It is not defined for one sample, or a median that is not
// positive.
func (s Samples) Spread() (fraction float64, defined bool) {
	if len(s) < 2 || s.Median() <= 0 {
		return 0, false
	}
	m := s.Median()
	return max(slices.Max(s)-m, m-slices.Min(s)) / m, true
}
