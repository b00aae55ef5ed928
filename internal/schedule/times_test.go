package schedule

import (
	"strings"
	"testing"
)

// As milliseconds most of these are long past, and would be delivered at once.
func TestADateOfDigitsAloneIsRefusedAndNotTakenForMilliseconds(t *testing.T) {
	for _, text := range []string{"20300131", "203001310900", `"203001310900"`, "20300131090000"} {
		if ms, err := parseInstant([]byte(text)); err == nil || !strings.Contains(err.Error(), "looks like a date") {
			t.Errorf("%s: got %d, %v", text, ms, err)
		}
	}
	for text, want := range map[string]int64{"0": 0, "20301331": 20301331, "2030013109000": 2030013109000} {
		if ms, err := parseInstant([]byte(text)); ms != want || err != nil {
			t.Errorf("%s: got %d, %v", text, ms, err)
		}
	}
}
