// Package workload puts a cluster under load from real franz-go clients, and records what they see for
// package history. The simulation and the soak test share it. It may import history, commitlog, batch, vfs
// and worker.
//
// It works in a synctest bubble, whose clock stops while a goroutine waits for a sync.Mutex. franz-go holds a
// mutex while it gets a producer id, and another while it joins a group. So a client here gets its id before
// it produces, is replaced after an error, and commits offsets by raw requests.
package workload

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/internal/testkit/history"
)

// Config describes a load.
type Config struct {
	// Brokers are the seed brokers.
	Brokers []string
	// Dial, if not nil, takes the place of TCP.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// Seed decides what each client tries, though not when it is answered.
	Seed uint64
	// Pace is the mean pause between a producer's bursts of a few records. The other
	// clients pause a few times as long.
	Pace time.Duration
	// Partitions is the number of partitions of the main topic. Zero means 2.
	Partitions int32
	// Replicas is the replication factor of every topic. Zero means the cluster's default.
	Replicas int16
	// Scheduled adds scheduled records, with replacements and cancels.
	Scheduled bool
	// Logger, if not nil, gets the errors that the clients meet.
	Logger *slog.Logger
}

// A Load is a set of running clients.
type Load struct {
	cfg Config
	recorder
	admin *kgo.Client // it never repeats a request by itself
	// plain has the partitions that consumers read, and scheduleTopics has those of their schedule topics.
	plain, scheduleTopics []history.Partition

	ctx     context.Context // ends when the load does
	stop    context.CancelFunc
	healed  chan struct{}  // closed by Finish
	writers sync.WaitGroup // each ends by itself, after its first success once the faults are over
	readers sync.WaitGroup
	seeds   *rand.Rand

	burstMu sync.Mutex
	burst   chan struct{} // closed and replaced by Burst
}

// Start creates the topics, which must not exist, and starts the clients: two idempotent producers, a
// transactional producer for each protocol version, a consumer for each isolation level, a group with two
// members, and a client that deletes records. ctx bounds only the start. Call Finish or Close afterwards.
func Start(ctx context.Context, cfg Config) (*Load, error) {
	cfg.Partitions, cfg.Replicas = cmp.Or(cfg.Partitions, 2), cmp.Or(cfg.Replicas, -1)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	if cfg.Pace <= 0 {
		return nil, fmt.Errorf("the pace is %v, and must be positive", cfg.Pace)
	}
	l := &Load{cfg: cfg, healed: make(chan struct{}), burst: make(chan struct{}), seeds: rand.New(rand.NewPCG(cfg.Seed, 1))}
	l.init()
	l.ctx, l.stop = context.WithCancel(context.Background())
	var err error
	if l.admin, err = kgo.NewClient(l.options("admin", kgo.RequestRetries(0), adminVersions())...); err != nil {
		l.stop()
		return nil, err
	}
	if err := l.createTopics(ctx); err != nil {
		l.Close()
		return nil, err
	}
	for i, first := range []bool{true, false} {
		l.run(&l.writers, fmt.Sprint("producer", i), (*actor).produce)
		l.run(&l.writers, fmt.Sprint("transactor", i), func(a *actor) { a.transact(first) })
		l.run(&l.writers, fmt.Sprint("member", i), (*actor).groupMember)
		consumer := history.Consumer{Name: fmt.Sprint("consumer", i), ReadCommitted: first}
		l.history.Consumers = append(l.history.Consumers, consumer)
		l.run(&l.readers, consumer.Name, func(a *actor) { a.consume(consumer) })
	}
	l.run(&l.writers, "trimmer", (*actor).trim)
	return l, nil
}

// Burst has every client that is pausing act now, so that a fault which follows
// meets requests in flight.
func (l *Load) Burst() {
	l.burstMu.Lock()
	defer l.burstMu.Unlock()
	close(l.burst)
	l.burst = make(chan struct{})
}

// Finish is called once, when all faults are over. It waits until every client has
// succeeded again, all that was scheduled has fallen due and the consumers have read
// everything, or until ctx ends, which leaves the checker to say what was stuck.
// clockAhead and clockBehind are the most by which any node's clock was off.
func (l *Load) Finish(ctx context.Context, clockAhead, clockBehind time.Duration) *history.History {
	defer context.AfterFunc(ctx, l.stop)()
	l.record(func(h *history.History) { h.Healed, h.ClockAhead, h.ClockBehind = time.Now(), clockAhead, clockBehind })
	close(l.healed)
	l.writers.Wait()
	l.run(&l.writers, "closer", (*actor).writeLastRecords)
	l.writers.Wait()
	l.Close()
	return &l.history
}

// Close ends the load now.
func (l *Load) Close() {
	l.stop()
	l.writers.Wait()
	l.readers.Wait()
	l.admin.Close()
}

// An actor is one client's goroutine.
type actor struct {
	*Load
	name   string
	random *rand.Rand
	serial int
	// coordinator is the node that accepted the actor's last offset commit, or 0 before the first.
	coordinator int32
	// recent has the actor's latest scheduled records, which it may replace or cancel.
	recent []*history.Write
}

func (l *Load) run(group *sync.WaitGroup, name string, work func(*actor)) {
	a := &actor{Load: l, name: name, random: rand.New(rand.NewPCG(l.seeds.Uint64(), 0))}
	group.Go(func() { work(a) })
}

// unique returns a name that nothing else has.
func (a *actor) unique() string {
	a.serial++
	return fmt.Sprintf("%s-%d", a.name, a.serial)
}

func (l *Load) finishing() bool {
	select {
	case <-l.healed:
		return true
	default:
		return false
	}
}

// pause waits for about this many times Config.Pace, and reports whether the load is still running.
func (a *actor) pause(paces int) bool {
	a.burstMu.Lock()
	burst := a.burst
	a.burstMu.Unlock()
	wait, healed := time.Duration(a.random.Int64N(2*int64(paces)*int64(a.cfg.Pace))), a.healed
	if a.finishing() {
		wait, healed = backoff, nil
	}
	timer := time.NewTimer(wait)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-burst:
	case <-healed:
	case <-a.ctx.Done():
	}
	return a.ctx.Err() == nil
}

// failed reports whether err is not nil, and logs it.
func (a *actor) failed(doing string, err error) bool {
	if err != nil && a.ctx.Err() == nil {
		a.cfg.Logger.Info(doing+" failed", "client", a.name, "cause", err)
	}
	return err != nil
}

func pick[T any](random *rand.Rand, choices []T) T { return choices[random.IntN(len(choices))] }
