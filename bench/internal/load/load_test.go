package load

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/broker/brokertest"
)

var single = Shape{Connections: 1, InFlight: 1, RecordBytes: 100}

func start(t *testing.T, nodes, partitions int) (*brokertest.Cluster, *Topic) {
	t.Helper()
	c := brokertest.Start(t, brokertest.Nodes(nodes))
	topic, err := CreateTopic(t.Context(), c.Addrs(), "load", partitions, nil)
	if err != nil {
		t.Fatal(err)
	}
	return c, topic
}

func produce(ctx context.Context, topic *Topic, shape Shape, bytes int64) (Tally, error) {
	p, err := NewProducer(ctx, topic, shape)
	if err != nil {
		return Tally{}, err
	}
	return p.Run(time.Hour, bytes)
}

func TestEachLeaderGetsItsPartitionsAndTheTallyIsWhatIsStored(t *testing.T) {
	_, topic := start(t, 3, 3)
	done, err := produce(t.Context(), topic, Shape{Connections: 3, InFlight: 5, RecordBytes: 100, RequestBytes: 3000}, 100_000)
	if err != nil {
		t.Fatal(err)
	}
	ends, err := topic.ends(t.Context())
	if err != nil || min(ends[0], ends[1], ends[2]) == 0 || ends[0]+ends[1]+ends[2] != done.Records || done.Records != 30*done.Requests {
		t.Errorf("the tally is %+v, and the partitions end at %v (%v)", done, ends, err)
	}
	if err := topic.Check(t.Context()); err != nil {
		t.Error(err)
	}
}

func TestARefusedProduceFailsTheRun(t *testing.T) {
	c, topic := start(t, 1, 1)
	c.Inject(brokertest.Fault{Request: "Produce", Code: kerr.NotEnoughReplicas.Code})
	if done, err := produce(t.Context(), topic, single, 0); !errors.Is(err, kerr.NotEnoughReplicas) || done.Records != 0 {
		t.Errorf("flat out: got %+v and %v", done, err)
	}
	relay, err := NewRelay(t.Context(), topic, single)
	if err != nil {
		t.Fatal(err)
	}
	if _, _, err := relay.Paced(1000, 0); !errors.Is(err, kerr.NotEnoughReplicas) {
		t.Errorf("paced: got %v", err)
	}
}

func TestCheckFindsARecordThatWasAcknowledgedAndIsNotStored(t *testing.T) {
	_, topic := start(t, 1, 1)
	if _, err := produce(t.Context(), topic, single, 0); err != nil {
		t.Fatal(err)
	}
	topic.Credit(0, 1, 100)
	if err := topic.Check(t.Context()); err == nil || !strings.Contains(err.Error(), "acknowledged 2 records, and holds 1") {
		t.Errorf("got %v", err)
	}
}

func TestAChangedBatchFailsItsChecksum(t *testing.T) {
	b := newBatch(3, 100)
	b.setDue(time.Minute)
	if checkSum(b) != nil || b.due() != time.Minute {
		t.Fatalf("a stamped batch is due at %v (%v)", b.due(), checkSum(b))
	}
	b[len(b)/2]++
	if checkSum(b) == nil {
		t.Error("the change went unseen")
	}
}

func TestAConsumerCountsWhatItReads(t *testing.T) {
	_, topic := start(t, 1, 4)
	stored, err := produce(t.Context(), topic, Shape{Connections: 1, InFlight: 1, RecordBytes: 100, RequestBytes: 4000}, 50_000)
	if err != nil {
		t.Fatal(err)
	}
	c, err := NewConsumer(t.Context(), topic, 2)
	if err != nil {
		t.Fatal(err)
	}
	// With no time, each connection makes one fetch, which holds the whole topic.
	if got, err := c.Run(0); err != nil || got != (Tally{2, 2 * stored.Records, 2 * stored.Bytes}) {
		t.Errorf("got %+v and %v from two readers of %+v", got, err, stored)
	}
}

// A client that waited for each answer, or timed from its own send, would see one slow record.
func TestAStallIsChargedToEveryRecordThatFellDueInIt(t *testing.T) {
	const stall, records = 300 * time.Millisecond, 20
	c, topic := start(t, 1, 1)
	relay, err := NewRelay(t.Context(), topic, single)
	if err != nil {
		t.Fatal(err)
	}
	c.Inject(brokertest.Fault{Request: "Produce", Times: 1, Delay: stall})
	done, delays, err := relay.Paced(1000, records*time.Millisecond)
	if err != nil || done.Records != records || len(delays) != records {
		t.Fatalf("got %+v, %d delays and %v", done, len(delays), err)
	}
	if least := stall - records*time.Millisecond; delays[0] < least {
		t.Errorf("the shortest delay is %v; none can be under %v", delays[0], least)
	}
}
