package settings

import (
	"strings"
	"testing"
)

func TestWhatKafkaRefusesIsRefusedAtTheStartAndAtRunTime(t *testing.T) {
	for _, name := range []string{"log.retention.ms", "log.retention.minutes", "log.retention.hours", "log.cleaner.threads"} {
		if _, err := New(values{name: "0"}); err == nil || !strings.Contains(err.Error(), name+` cannot be "0"`) {
			t.Errorf("%s=0 at the start: %v", name, err)
		}
		if _, err := mustNew(t, nil).ChangeBroker(nil, []Change{{Name: name, Value: new("0")}}, true); err == nil {
			t.Errorf("%s=0 was taken at run time", name)
		}
	}
	if _, err := mustNew(t, nil).ChangeTopic(nil, []Change{{Name: "retention.ms", Value: new("0")}}); err != nil {
		t.Errorf("a topic may keep nothing, but: %v", err)
	}
}

func TestAStoredValueHoldsThoughItCouldNotBeGivenNow(t *testing.T) {
	set, stored := mustNew(t, nil), values{"log.retention.ms": "0", "log.cleaner.threads": "0"}
	set.SetDynamic(stored, nil)
	if got := set.Topic(nil).RetentionMs; got != 0 {
		t.Errorf("the retention is %d", got)
	}
	if changed, err := set.ChangeBroker(stored, []Change{{Name: "message.max.bytes", Value: new("2000")}}, true); err != nil ||
		len(changed) != 3 {
		t.Errorf("another change got %v, %v", changed, err)
	}
}

func TestAnyNegativeNumberIsNoLimitWhereKafkaTakesItSo(t *testing.T) {
	for _, name := range []string{"log.retention.ms", "log.retention.minutes", "log.retention.hours"} {
		if got := mustNew(t, values{name: "-2"}).Topic(nil).RetentionMs; got != -1 {
			t.Errorf("%s=-2 gives %d", name, got)
		}
	}
	got := mustNew(t, values{"connections.max.idle.ms": "-2", "queued.max.request.bytes": "0"}).Broker()
	want := mustNew(t, values{"connections.max.idle.ms": "-1", "queued.max.request.bytes": "-1"}).Broker()
	if got.ConnectionsMaxIdle != want.ConnectionsMaxIdle || got.QueuedMaxRequestBytes != want.QueuedMaxRequestBytes {
		t.Errorf("got %v and %d", got.ConnectionsMaxIdle, got.QueuedMaxRequestBytes)
	}
}
