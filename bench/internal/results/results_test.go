package results

import (
	"math"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

func TestMedianAndSpread(t *testing.T) {
	for _, c := range []struct {
		samples        Samples
		median, spread float64
		defined        bool
	}{
		{Samples{7}, 7, 0, false},
		{Samples{130, 90, 100}, 100, 0.3, true},
		{Samples{100, 50, 110}, 100, 0.5, true},
		{Samples{4, 1, 3, 2}, 2.5, 0.6, true},
		{Samples{0, 0, 5}, 0, 0, false},
	} {
		spread, defined := c.samples.Spread()
		if m := c.samples.Median(); m != c.median || math.Abs(spread-c.spread) > 1e-9 || defined != c.defined {
			t.Errorf("%v: median %v, spread %v, %v; want %v, %v, %v", c.samples, m, spread, defined, c.median, c.spread, c.defined)
		}
	}
}

func rowOf(contenders ...string) Row {
	var r Row
	for _, c := range contenders {
		r.Add(c, map[string]float64{"ns": 123.456789})
	}
	return r
}

func TestRunsAccumulateAtFourDigits(t *testing.T) {
	if got := rowOf("a", "a").Figures["a"]["ns"]; !reflect.DeepEqual(got, Samples{123.5, 123.5}) {
		t.Errorf("got %v", got)
	}
}

func TestMergeReplacesWholeRowsAndKeepsTheRest(t *testing.T) {
	path := filepath.Join(t.TempDir(), "results.json")
	for _, rows := range []Results{{"x": rowOf("a", "b"), "y": rowOf("a")}, {"x": rowOf("a")}} {
		if err := Merge(path, rows); err != nil {
			t.Fatal(err)
		}
	}
	got, err := Load(path)
	if want := (Results{"x": rowOf("a"), "y": rowOf("a")}); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, %v; want %v", got, err, want)
	}
}

func TestMergeLeavesADamagedFileAlone(t *testing.T) {
	path := filepath.Join(t.TempDir(), "results.json")
	for _, damaged := range []string{"<<<<<<< HEAD", "null"} {
		if err := os.WriteFile(path, []byte(damaged), 0o644); err != nil {
			t.Fatal(err)
		}
		if err := Merge(path, Results{"x": rowOf("a")}); err == nil || !strings.Contains(err.Error(), path) {
			t.Errorf("got %v; want an error that names the file", err)
		}
		if data, _ := os.ReadFile(path); string(data) != damaged {
			t.Errorf("the file now holds %q", data)
		}
	}
}
