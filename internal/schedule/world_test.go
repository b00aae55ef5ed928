package schedule

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/clock"
	"github.com/pawlmq/pawl/internal/schedule/index"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// tinySizes have a few hundred records reach every path.
var tinySizes = sizes{
	chunkBytes: 300, flushRows: 6, leastFlushRows: 2, cancelRows: 5, mergeRows: 4,
	batchBytes: 400, inFlightBytes: 1500, windowBytes: 2000, checkpointSpans: 2, sweepBytes: 600,
}

// A world is the logs of a schedule topic and its target, with two replicas' engines on them. The test moves
// the high watermarks, and cuts each log back as a failover would.
type world struct {
	t      *testing.T
	random *rand.Rand
	files  *vfs.Memory
	shared shared
	now    int64

	logs    [2]worldLog // the schedule topic and the target
	engines [2]*engine
	leader  int
	epoch   int32
	faulty  bool // some appends fail

	model
}

type worldLog struct {
	*commitlog.Log
	committed commitlog.Position
}

const (
	scheduleTopicLog = iota
	targetLog
)

func newWorld(t *testing.T, seed uint64) *world {
	w := &world{t: t, random: rand.New(rand.NewPCG(seed, 0)), files: vfs.NewMemory(), now: 2e12, faulty: true}
	w.highestNow = w.now
	w.shared.sizes, w.shared.clock = tinySizes, clockAt(&w.now)
	store, err := commitlog.OpenStore(vfs.NewMemory(), "/logs", commitlog.Options{MaxOpenFiles: 64, Logger: slog.New(slog.DiscardHandler)})
	w.must(err)
	for i := range w.logs {
		w.logs[i].Log, err = store.Open(fmt.Sprint("log", i), commitlog.Config{SegmentBytes: 4000})
		w.must(err)
		w.logs[i].BeginEpoch(0)
	}
	for replica := range w.engines {
		w.startEngine(replica)
	}
	return w
}

func (w *world) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) startEngine(replica int) {
	partitionRole := func(log int) partition { return partition{worldRole{w, replica, log}, w.logs[log].Log} }
	w.engines[replica] = &engine{
		shared: &w.shared, scheduleTopic: partitionRole(scheduleTopicLog), target: partitionRole(targetLog),
		dir: index.Dir{FS: w.files, Path: fmt.Sprint("/index", replica)}, logger: slog.New(slog.DiscardHandler),
	}
}

type worldRole struct {
	*world
	replica, log int
}

var (
	worldSettings = settings.Topic{MaxMessageBytes: 1 << 20, SegmentBytes: 4000}
	errInjected   = errors.New("an injected fault")
)

func (s worldRole) HighWatermark() commitlog.Position { return s.logs[s.log].committed }
func (s worldRole) Settings() *settings.Topic         { return &worldSettings }

func (s worldRole) leading() int32 {
	if s.replica != s.leader {
		return notLeading
	}
	return s.epoch
}

func (s worldRole) append(epoch int32, b batch.Batch) error {
	if epoch != s.leading() {
		s.t.Fatalf("an append under epoch %d, in epoch %d", epoch, s.leading())
	} else if s.faulty && s.random.IntN(25) == 0 {
		return errInjected
	}
	s.put(s.log, b)
	if s.log == targetLog {
		s.checkDelivery(b)
	}
	return nil
}

func (s worldRole) deleteBefore(_ int32, offset int64) error {
	if offset > s.HighWatermark().Offset {
		s.t.Fatalf("deleting up to %d, which is not committed", offset)
	}
	return s.logs[s.log].DeleteBefore(offset)
}

func (w *world) put(log int, b batch.Batch) {
	_, err := w.logs[log].Append(b, commitlog.FromCoordinator, w.epoch, w.now)
	w.must(err)
}

// uncommitted returns a place between a log's high watermark and its end.
func (w *world) uncommitted(log int) commitlog.Position {
	l := &w.logs[log]
	at, err := l.PositionAt(l.committed.Offset + w.random.Int64N(l.End().Offset-l.committed.Offset+1))
	w.must(err)
	return at
}

// failOver leaves each log with its own share of what was not committed.
func (w *world) failOver() {
	w.leader, w.epoch = w.random.IntN(len(w.engines)), w.epoch+1
	for i := range w.logs {
		w.must(w.logs[i].Truncate(w.uncommitted(i).Offset))
		w.logs[i].BeginEpoch(w.epoch)
	}
	w.cutBack(w.logs[scheduleTopicLog].End().Offset, w.logs[targetLog].End().Offset)
}

// restart stops an engine cleanly or not, and may harm one file of its index.
func (w *world) restart(replica int) {
	old := w.engines[replica]
	if w.random.IntN(2) == 0 {
		if err := old.close(true); !errors.Is(err, index.ErrDamaged) {
			w.must(err)
		}
	} else {
		old.stopLeading()
	}
	if entries, _ := w.files.List(old.dir.Path); len(entries) > 0 {
		switch victim := entries[w.random.IntN(len(entries))]; w.random.IntN(6) {
		case 0:
			w.must(w.files.RemoveAll(old.dir.Path))
		case 1:
			w.must(w.files.Remove(filepath.Join(old.dir.Path, victim.Name)))
		case 2:
			w.overwrite(filepath.Join(old.dir.Path, victim.Name), 1+w.random.Int64N(victim.Size))
		}
	}
	w.startEngine(replica)
	if replica == w.leader {
		w.failOver()
	}
}

func (w *world) overwrite(path string, position int64) {
	f, err := w.files.OpenFile(path, os.O_RDWR)
	w.must(err)
	_, err = f.WriteAt([]byte{0xa5, 0x5a}, position)
	w.must(errors.Join(err, f.Close()))
}

func (w *world) round(replica int, due tasks) outcome {
	out, err := w.engines[replica].round(due)
	if !errors.Is(err, errInjected) {
		w.must(err)
	}
	return out
}

// settle commits everything and runs only the rounds that a runner would, until no
// more are asked for before this time.
func (w *world) settle(until int64) {
	w.faulty = false
	defer func() { w.faulty = true }()
	var requested tasks
	for range 10_000 {
		out := w.round(w.leader, 0)
		woken := out.more || out.awaitsTarget || w.logs[scheduleTopicLog].committed != w.logs[scheduleTopicLog].End()
		if w.logs[targetLog].committed != w.logs[targetLog].End() {
			requested |= checkpointing
		}
		for i := range w.logs {
			w.logs[i].committed = w.logs[i].End()
		}
		switch requested |= out.later; {
		case woken:
		case out.next <= until:
			w.now = max(w.now, out.next)
		case requested != 0:
			w.engines[w.leader].requested, requested = requested, 0
		default:
			return
		}
	}
	w.t.Fatal("the leader never comes to rest")
}

// listed returns the source offsets that a client would find pending.
func (w *world) listed() (sources []int64) {
	listing := NewListing([16]byte{}, w.logs[scheduleTopicLog].StartOffset(), "")
	read := func(l worldLog, offset int64, f func(batch.Batch) error) {
		for offset = max(offset, l.StartOffset()); offset < l.committed.Offset; {
			next, err := readChunk(l.Log, offset, l.committed, 1<<20, f)
			w.must(err)
			offset = next
		}
	}
	read(w.logs[scheduleTopicLog], 0, listing.ReadScheduleTopic)
	if offset, needed := listing.TargetOffset(); needed {
		read(w.logs[targetLog], offset, listing.ReadTarget)
	}
	for _, r := range listing.Pending() {
		sources = append(sources, r.Offset)
	}
	slices.Sort(sources)
	return sources
}

func clockAt(now *int64) *clock.Clock {
	return clock.Trusted(func() time.Time { return time.UnixMilli(*now) })
}
