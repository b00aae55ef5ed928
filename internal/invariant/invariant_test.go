package invariant

import (
	"log/slog"
	"strings"
	"testing"
)

func TestABrokenInvariantPanicsInATest(t *testing.T) {
	Check(true, "this holds")
	defer func() {
		if got := recover(); got != "an invariant is broken: offsets ascend" {
			t.Errorf("recovered %v", got)
		}
	}()
	Check(false, "offsets ascend")
}

func TestARunningNodeLogsABrokenInvariantOnce(t *testing.T) {
	var log strings.Builder
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(slog.New(slog.NewTextHandler(&log, nil)))
	Thorough = false
	defer func() { Thorough = true }()
	reported.Clear()
	Check(false, "epochs ascend")
	Check(false, "epochs ascend")
	if count := strings.Count(log.String(), `rule="epochs ascend"`); count != 1 {
		t.Errorf("it was logged %d times:\n%s", count, &log)
	}
}
