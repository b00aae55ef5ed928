package cli

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

func TestScheduleListsAndCancelsInEveryPartition(t *testing.T) {
	b := startCluster(t, testbed.Config{Nodes: 2})
	b.ok("topic", "create", "t", "--partitions", "2")
	const heading = "DUE IN PARTITION OFFSET ID KEY SIZE"
	b.prints(heading, "schedule", "list", "t")
	b.fails(exitFailed, `no record with the id "a"`, "schedule", "cancel", "t", "a")
	if b.cluster.View().Topic("__scheduled.t") != nil {
		t.Error("looking made a schedule topic")
	}

	start := time.Now().Truncate(time.Hour)
	client := b.client(kgo.AllowAutoTopicCreation(), kgo.RecordPartitioner(kgo.ManualPartitioner()))
	for _, r := range []struct {
		partition, hours int32
		key, id          string
	}{{0, 9, "replaced", "a"}, {0, -1, "delivered", "d"}, {1, 5, "other", "a"}, {0, 7, "moved", "a"}, {1, 6, "\x1b[2J", "b\xff"}} {
		must(t, client.ProduceSync(b.ctx, &kgo.Record{
			Topic: "__scheduled.t", Partition: r.partition, Key: []byte(r.key), Value: []byte("abc"), Headers: []kgo.RecordHeader{
				{Key: "deliver-at", Value: fmt.Append(nil, start.Add(time.Duration(r.hours)*time.Hour).UnixMilli())},
				{Key: "schedule-id", Value: []byte(r.id)},
			},
		}).FirstErr())
	}
	b.cluster.Await("the delivery", func() bool { return len(b.cluster.AtLeader("t", 0).ReadAll("t", 0)) == 1 })
	listed := func(args ...string) (got []string) {
		for _, r := range decode[[]pendingRecord](b.shell, append([]string{"schedule"}, args...)...) {
			got = append(got, fmt.Sprintf("%v/%d/%s%s", time.UnixMilli(r.Due).Sub(start).Hours(), r.Partition, r.ID, r.IDBase64))
		}
		return got
	}
	want := func(want string, args ...string) {
		t.Helper()
		if got := strings.Join(listed(args...), " "); got != want {
			t.Errorf("%q gives %q, want %q", args, got, want)
		}
	}
	want("5/1/a 6/1/b\xff 7/0/a", "list", "t")
	if got := b.ok("schedule", "list", "__scheduled.t", "--limit", "2"); !strings.Contains(got, `b\xff  \x1b[2J  3 B`) ||
		!strings.Contains(got, timeOf(start.Add(5*time.Hour))) || !strings.Contains(got, "and 1 later record") {
		t.Errorf("got\n%s", got)
	}
	want("5/1/a 7/0/a", "cancel", "t", "a")
	want("6/1/b\xff", "list", "t")
	b.prints(`b\xff: cancelled in partition 1, where it was due at `+timeOf(start.Add(6*time.Hour)), "schedule", "cancel", "t", "b\xff")
	b.prints(heading, "schedule", "list", "t")

	b.fails(exitFailed, `no record with the id "d"`, "schedule", "cancel", "t", "d")
	b.fails(exitFailed, `there is no topic "u"`, "schedule", "list", "u")
	b.fails(exitUsage, "the ID is empty", "schedule", "cancel", "t", " ")
	b.fails(exitUsage, "--limit", "schedule", "list", "t", "--limit", "-1")
}
