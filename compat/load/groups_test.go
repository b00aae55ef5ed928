package load

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/compat/internal/pawl"
	"github.com/pawlmq/pawl/compat/internal/rawconn"
)

func TestMain(m *testing.M) { pawl.Main(m) }

func must(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

func report(b *testing.B, times []time.Duration, percentiles ...int) {
	slices.Sort(times)
	b.ReportMetric(0, "ns/op")
	for _, p := range percentiles {
		b.ReportMetric(times[(len(times)-1)*p/100].Seconds()*1000, fmt.Sprintf("p%d-ms", p))
	}
}

// BenchmarkFirstRecord times a lone group consumer with default settings, from
// its creation to its first record. Each is the first group of a new broker, so
// the time includes creating the offsets topic.
func BenchmarkFirstRecord(b *testing.B) {
	var times []time.Duration
	for b.Loop() {
		node := pawl.Start(b, pawl.Options{})
		ctx, cancel := context.WithTimeout(b.Context(), time.Minute)
		producer, err := kgo.NewClient(kgo.SeedBrokers(node.Addr), kgo.AllowAutoTopicCreation(), kgo.DefaultProduceTopic("t"))
		must(b, err)
		must(b, producer.ProduceSync(ctx, kgo.StringRecord("hello")).FirstErr())
		producer.Close()

		began := time.Now()
		consumer, err := kgo.NewClient(kgo.SeedBrokers(node.Addr), kgo.ConsumerGroup("g"), kgo.ConsumeTopics("t"))
		must(b, err)
		for polled := 0; polled == 0; {
			fetches := consumer.PollFetches(ctx)
			must(b, fetches.Err())
			polled = fetches.NumRecords()
		}
		times = append(times, time.Since(began))
		consumer.Close()
		cancel()
		node.Kill()
	}
	report(b, times, 50, 100)
}

const (
	groups         = 1000
	groupSize      = 10
	sessionTimeout = 6 * time.Second // the shortest that is allowed by default
	beatInterval   = sessionTimeout / 3
	heldFor        = 5 * sessionTimeout
)

// A member is a group member with its own connection.
type member struct {
	*rawconn.Conn
	group, id  string
	generation int32
}

// join reports whether the member is now in a generation with all the others.
func (m *member) join() (bool, error) {
	answer, err := m.Ask(&kmsg.JoinGroupRequest{
		Version: 3, Group: m.group, MemberID: m.id, ProtocolType: "load",
		SessionTimeoutMillis: int32(sessionTimeout.Milliseconds()), RebalanceTimeoutMillis: 20_000,
		Protocols: []kmsg.JoinGroupRequestProtocol{{Name: "any"}},
	})
	if err != nil {
		return false, err
	}
	joined := answer.(*kmsg.JoinGroupResponse)
	m.id, m.generation = joined.MemberID, joined.Generation
	if joined.ErrorCode != 0 {
		return false, kerr.ErrorForCode(joined.ErrorCode)
	}
	if joined.LeaderID == m.id && len(joined.Members) < groupSize {
		return false, nil // the leader's next join makes the other members join again too
	}
	if answer, err = m.Ask(&kmsg.SyncGroupRequest{Version: 3, Group: m.group, MemberID: m.id, Generation: m.generation}); err != nil {
		return false, err
	}
	code := answer.(*kmsg.SyncGroupResponse).ErrorCode
	if code == kerr.RebalanceInProgress.Code {
		return false, nil
	}
	return true, kerr.ErrorForCode(code)
}

// live joins, and then heartbeats until ctx ends. Any error code fails it: a false expiry shows as an error
// to the member, and as a rebalance to the others.
func (m *member) live(ctx context.Context, joined func()) (times []time.Duration, err error) {
	for settled := false; !settled && err == nil; err = cmp.Or(err, ctx.Err()) {
		settled, err = m.join()
	}
	joined()
	ticks := time.NewTicker(beatInterval)
	defer ticks.Stop()
	for err == nil {
		select {
		case <-ctx.Done():
			return times, nil
		case <-ticks.C:
		}
		began := time.Now()
		var answer kmsg.Response
		if answer, err = m.Ask(&kmsg.HeartbeatRequest{Version: 4, Group: m.group, MemberID: m.id, Generation: m.generation}); err == nil {
			err = kerr.ErrorForCode(answer.(*kmsg.HeartbeatResponse).ErrorCode)
		}
		times = append(times, time.Since(began))
	}
	return times, fmt.Errorf("member %s of %s: %w", m.id, m.group, err)
}

// BenchmarkHeartbeats holds 10,000 members in 1,000 groups for five session
// timeouts, and reports their heartbeats' round trips. It needs an open-file
// limit of 16,384.
func BenchmarkHeartbeats(b *testing.B) {
	for b.Loop() {
		node := pawl.Start(b, pawl.Options{})
		dial := func() *rawconn.Conn {
			conn, err := rawconn.Dial(node.Addr)
			must(b, err)
			b.Cleanup(func() { _ = conn.Close() })
			return conn
		}
		_, err := dial().Ask(&kmsg.FindCoordinatorRequest{CoordinatorKey: "any"})
		must(b, err)

		ctx, stop := context.WithTimeout(b.Context(), 5*time.Minute)
		var (
			living sync.WaitGroup
			mu     sync.Mutex
			all    []time.Duration
			faults []error
		)
		for g := range groups {
			var joining sync.WaitGroup
			joining.Add(groupSize)
			for range groupSize {
				m := &member{Conn: dial(), group: fmt.Sprint("group-", g)}
				living.Go(func() {
					times, err := m.live(ctx, joining.Done)
					mu.Lock()
					defer mu.Unlock()
					all = append(all, times...)
					if err != nil {
						faults = append(faults, err)
					}
				})
			}
			joining.Wait()
		}
		time.AfterFunc(heldFor, stop)
		living.Wait()
		if len(faults) > 0 {
			b.Fatalf("%d members failed; the first: %v", len(faults), faults[0])
		}
		b.ReportMetric(float64(len(all)), "heartbeats")
		report(b, all, 50, 99, 100)
		node.Kill()
	}
}
