package brokertest_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"
	"go.uber.org/goleak"

	"github.com/pawlmq/pawl/broker/brokertest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func connect(t testing.TB, c *brokertest.Cluster, opts ...kgo.Opt) *kgo.Client {
	t.Helper()
	base := []kgo.Opt{kgo.SeedBrokers(c.Addrs()...), kgo.DefaultProduceTopic("t"), kgo.MetadataMinAge(10 * time.Millisecond)}
	client, err := kgo.NewClient(append(base, opts...)...)
	must(t, err)
	t.Cleanup(client.Close)
	return client
}

// inBubble runs test on a cluster with no sockets that has the topic t.
func inBubble(t *testing.T, nodes int, test func(*testing.T, *brokertest.Cluster)) {
	synctest.Test(t, func(t *testing.T) {
		c := brokertest.Start(t, brokertest.Nodes(nodes), brokertest.NoSockets())
		c.CreateTopic("t", 1)
		test(t, c)
	})
}

func send(t testing.TB, client *kgo.Client, value string) error {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	return client.ProduceSync(ctx, kgo.StringRecord(value)).FirstErr()
}

// wantRecords reads t to its end.
func wantRecords(t testing.TB, c *brokertest.Cluster, opts []kgo.Opt, want ...string) {
	t.Helper()
	client := connect(t, c, append(opts, kgo.ConsumeTopics("t"))...)
	defer client.Close()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	ends, err := kadm.NewClient(client).ListEndOffsets(ctx, "t")
	must(t, errors.Join(err, ends.Error()))
	var got []string
	for int64(len(got)) < ends["t"][0].Offset {
		fetches := client.PollFetches(ctx)
		must(t, fetches.Err())
		fetches.EachRecord(func(r *kgo.Record) { got = append(got, string(r.Value)) })
	}
	if !slices.Equal(got, want) {
		t.Fatalf("the topic holds %q, not %q", got, want)
	}
}

func through(c *brokertest.Cluster) []kgo.Opt { return []kgo.Opt{kgo.Dialer(c.Dial)} }

func TestParallelClustersShareNothing(t *testing.T) {
	for i := range 4 {
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			t.Parallel()
			c := brokertest.Start(t, brokertest.Nodes(1+i%2*2))
			c.CreateTopic("t", 1)
			must(t, send(t, connect(t, c), t.Name()))
			wantRecords(t, c, nil, t.Name())
		})
	}
}

func TestSettingsReachTheNodesAndTopics(t *testing.T) {
	c := brokertest.Start(t, brokertest.Set("num.partitions", "4"))
	client := connect(t, c, kgo.AllowAutoTopicCreation())
	must(t, send(t, client, "a"))
	if leader := c.Leader("t", 3); leader != 1 {
		t.Errorf("node %d leads", leader)
	}
	c.CreateTopic("compacted", 1, "cleanup.policy=compact")
	if err := client.ProduceSync(t.Context(), &kgo.Record{Topic: "compacted"}).FirstErr(); !errors.Is(err, kerr.InvalidRecord) {
		t.Errorf("a record with no key got %v", err)
	}
}

func TestANodeRestartsWithItsDataAndAddress(t *testing.T) {
	c := brokertest.Start(t)
	c.CreateTopic("t", 1)
	client := connect(t, c)
	must(t, send(t, client, "a"))
	c.Kill(1)
	c.Restart(1)
	must(t, send(t, client, "b"))
	wantRecords(t, c, nil, "a", "b")
}

func TestAProducerRidesOutEachKindOfFailover(t *testing.T) {
	inBubble(t, 3, func(t *testing.T, c *brokertest.Cluster) {
		client := connect(t, c, through(c)...)
		faults := []struct{ begin, end func(id int32) }{
			{c.Stop, c.Restart},
			{c.Kill, c.Restart},
			{c.Isolate, func(int32) { c.Heal() }},
			{func(id int32) { c.MoveLeader("t", 0, id%3+1) }, func(int32) {}},
		}
		for i, fault := range faults {
			old := c.Leader("t", 0)
			fault.begin(old)
			if c.Leader("t", 0) == old {
				t.Fatalf("after fault %d, node %d still leads", i, old)
			}
			must(t, send(t, client, fmt.Sprint(i)))
			fault.end(old)
			time.Sleep(time.Second)
		}
		wantRecords(t, c, through(c), "0", "1", "2", "3")
	})
}

func TestACutHoldsUpWhatCrossesIt(t *testing.T) {
	inBubble(t, 3, func(t *testing.T, c *brokertest.Cluster) {
		client, leader := connect(t, c, through(c)...), c.Leader("t", 0)
		must(t, send(t, client, "a"))
		for _, other := range []int32{leader%3 + 1, brokertest.Clients} {
			c.Cut(leader, other)
			done := make(chan error, 1)
			go func() { done <- send(t, client, "b") }()
			time.Sleep(5 * time.Second)
			if len(done) > 0 {
				t.Fatalf("a produce crossed the cut to %d: %v", other, <-done)
			}
			c.Heal()
			must(t, <-done)
		}
	})
}

func TestASessionTimeoutPassesInAnInstant(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, c *brokertest.Cluster) {
		admin := kadm.NewClient(connect(t, c, through(c)...))
		members := func() int {
			groups, err := admin.DescribeGroups(t.Context(), "g")
			must(t, err)
			return len(groups["g"].Members)
		}
		// A static member does not leave when it closes.
		member := connect(t, c, kgo.Dialer(c.Dial), kgo.ConsumerGroup("g"),
			kgo.ConsumeTopics("t"), kgo.InstanceID("i"), kgo.SessionTimeout(20*time.Minute))
		time.Sleep(time.Second)
		member.Close()
		time.Sleep(19 * time.Minute)
		before := members()
		time.Sleep(2 * time.Minute)
		if before != 1 || members() != 0 {
			t.Errorf("%d members before the timeout, and %d after", before, members())
		}
	})
}

func scheduleInAMonth(t *testing.T, c *brokertest.Cluster) {
	c.CreateTopic("__scheduled.t", 1)
	client := connect(t, c, through(c)...)
	defer client.Close()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	must(t, client.ProduceSync(ctx, &kgo.Record{
		Topic: "__scheduled.t", Value: []byte("later"), Headers: []kgo.RecordHeader{{Key: "deliver-after", Value: []byte("720h")}},
	}).FirstErr())
}

func TestAMonthsDelayPassesInABubble(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, c *brokertest.Cluster) {
		scheduleInAMonth(t, c)
		time.Sleep(719 * time.Hour)
		wantRecords(t, c, through(c))
		time.Sleep(time.Hour + time.Second)
		wantRecords(t, c, through(c), "later")
	})
}

func TestAdvanceBringsAScheduledRecordDue(t *testing.T) {
	inBubble(t, 3, func(t *testing.T, c *brokertest.Cluster) {
		scheduleInAMonth(t, c)
		c.Advance(719 * time.Hour)
		time.Sleep(time.Second)
		wantRecords(t, c, through(c))
		c.Advance(time.Hour)
		time.Sleep(10 * time.Millisecond)
		wantRecords(t, c, through(c), "later")
	})
}

func TestTLSAndSASLLetInOnlyTheRightClients(t *testing.T) {
	const password = `p "w\`
	for name, test := range map[string]struct {
		options []brokertest.Option
		tls     bool
		sasl    sasl.Mechanism
	}{
		"TLS":        {[]brokertest.Option{brokertest.TLS()}, true, nil},
		"mutual TLS": {[]brokertest.Option{brokertest.MutualTLS()}, true, nil},
		"PLAIN":      {[]brokertest.Option{brokertest.SASL("a b", password)}, false, plain.Auth{User: "a b", Pass: password}.AsMechanism()},
		"all": {
			[]brokertest.Option{brokertest.MutualTLS(), brokertest.SASL("x", "y"), brokertest.SASL("u", password)},
			true, scram.Auth{User: "u", Pass: password}.AsSha512Mechanism(),
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := brokertest.Start(t, append(test.options, brokertest.Nodes(3), brokertest.NoSockets())...)
				c.CreateTopic("t", 1)
				opts := through(c)
				if test.tls {
					opts = []kgo.Opt{kgo.Dialer(c.DialTLS)}
				}
				if test.sasl != nil {
					opts = append(opts, kgo.SASL(test.sasl))
				}
				must(t, send(t, connect(t, c, opts...), "a"))
				wantRecords(t, c, opts, "a")
				if connect(t, c, through(c)...).Ping(t.Context()) == nil {
					t.Error("a plain client got in")
				}
			})
		})
	}
}

func TestMutualTLSOverSocketsNeedsTheClientsCertificate(t *testing.T) {
	c := brokertest.Start(t, brokertest.MutualTLS())
	cfg := c.TLSConfig()
	must(t, connect(t, c, kgo.DialTLSConfig(cfg)).Ping(t.Context()))
	cfg = c.TLSConfig()
	cfg.GetClientCertificate = nil
	if connect(t, c, kgo.DialTLSConfig(cfg)).Ping(t.Context()) == nil {
		t.Error("a client with no certificate got in")
	}
}

// failing stands in for a test that is expected to fail.
type failing struct {
	testing.TB
	message string
}

func (f *failing) Fatal(args ...any) { f.Fatalf("%s", fmt.Sprint(args...)) }

func (f *failing) Fatalf(format string, args ...any) {
	f.message = fmt.Sprintf(format, args...)
	runtime.Goexit()
}

func TestMisuseFailsTheTestAndNamesTheCause(t *testing.T) {
	for cause, misuse := range map[string]func(testing.TB){
		"not 0":          func(t testing.TB) { brokertest.Start(t, brokertest.Nodes(0)) },
		"num.partitions": func(t testing.TB) { brokertest.Start(t, brokertest.Set("num.partitions", "many")) },
		"no node 2":      func(t testing.TB) { brokertest.Start(t).Stop(2) },
		"no partition 0": func(t testing.TB) { brokertest.Start(t).Leader("t", 0) },
		"0 partitions":   func(t testing.TB) { brokertest.Start(t).CreateTopic("t", 0) },
		"TLS option":     func(t testing.TB) { brokertest.Start(t).TLSConfig() },
		"cannot advance": func(t testing.TB) { brokertest.Start(t).Advance(-1) },
		`"Prodce"`:       func(t testing.TB) { brokertest.Start(t).Inject(brokertest.Fault{Request: "Prodce", Code: 1}) },
		"needs a Delay":  func(t testing.TB) { brokertest.Start(t).Inject(brokertest.Fault{Request: "Produce"}) },
		"call Heal first": func(t testing.TB) {
			c := brokertest.Start(t, brokertest.Nodes(2))
			c.Isolate(2)
			c.Restart(2)
		},
		"is stopped": func(t testing.TB) {
			c := brokertest.Start(t, brokertest.Nodes(2))
			c.CreateTopic("t", 1)
			c.Stop(2)
			c.MoveLeader("t", 0, 2)
		},
	} {
		f, done := &failing{TB: t}, make(chan struct{})
		go func() {
			defer close(done)
			misuse(f)
		}()
		<-done
		if !strings.Contains(f.message, cause) {
			t.Errorf("the failure %q does not say %q", f.message, cause)
		}
	}
}

func TestANodeStartsInLittleMemory(t *testing.T) {
	// Collecting this garbage is most of what a start can cost. The reserves for a full disk alone would take 1.3 MB.
	const limitBytes = 600_000
	brokertest.Start(t) // the first start also fills the process's caches
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	brokertest.Start(t).CreateTopic("t", 1)
	runtime.ReadMemStats(&after)
	if bytes := after.TotalAlloc - before.TotalAlloc; bytes > limitBytes {
		t.Errorf("a start allocated %d bytes", bytes)
	}
}

func BenchmarkStart(b *testing.B) {
	for _, nodes := range []int{1, 3} {
		b.Run(fmt.Sprint(nodes, " nodes"), func(b *testing.B) {
			for b.Loop() {
				scope := &scope{TB: b}
				brokertest.Start(scope, brokertest.Nodes(nodes)).CreateTopic("t", 1)
				b.StopTimer()
				scope.cleanup()
				b.StartTimer()
			}
		})
	}
}

// A scope lets a benchmark stop each cluster before it starts the next.
type scope struct {
	testing.TB
	cleanup func()
}

func (s *scope) Cleanup(f func()) { s.cleanup = f }
