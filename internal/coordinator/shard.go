package coordinator

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/wheel"
)

// A Shard gives one Machine its lock, clock, timers and log. Apart from Do and Now, its
// methods are for that machine to call, while the shard's lock is held.
//
// A machine appends first, and changes its state only if that succeeds, so its
// memory follows the log's end. It then answers through WhenDurable, for reads
// too, which keeps a deposed node from answering with what is out of date. If
// the log's end is lost, the machine is unloaded.
type Shard struct {
	Leadership *replica.Leadership

	cfg         *Config
	confirmer   *confirmer
	began       time.Time
	stopLoading func()
	settled     atomic.Bool // requests need not wait for it to load

	lock     iolock.Mutex // is held across appends
	machine  Machine      // nil unless it is loaded
	refusal  error        // why it is not loaded
	unloaded bool         // it will never be loaded again
	deferred deferredWork
}

// deferredWork is what must be done once the lock is released.
type deferredWork struct {
	appended    bool
	whenDurable []func(error)
	later       []func()
}

// Do calls f with the shard's lock held, and then the work that f deferred. If the machine
// is not loaded, it returns an error for the client instead.
func (s *Shard) Do(f func()) error {
	s.lock.Lock()
	defer s.unlock()
	if s.machine == nil {
		return s.refusal
	}
	f()
	return nil
}

func (s *Shard) resume(machine Machine) {
	s.lock.Lock()
	defer s.unlock()
	if !s.unloaded {
		s.machine = machine
		s.settled.Store(true)
		machine.Resume()
	}
}

// refuse has requests fail with err, and at once, until the machine resumes.
func (s *Shard) refuse(err error) {
	s.lock.Lock()
	defer s.unlock()
	if !s.unloaded {
		s.refusal = err
		s.settled.Store(true)
	}
}

func (s *Shard) unload(err error) {
	s.stopLoading()
	s.lock.Lock()
	defer s.unlock()
	s.settled.Store(true)
	if s.machine != nil {
		s.machine.Unload(err)
	}
	s.machine, s.refusal, s.unloaded = nil, err, true
}

func (s *Shard) unlock() {
	work := s.deferred
	s.deferred = deferredWork{}
	if !work.appended && len(work.whenDurable) == 0 {
		s.lock.Unlock()
	} else {
		tail := []replica.Write{s.Leadership.Tail()}
		s.lock.Unlock()
		if work.appended {
			s.await(tail, work.whenDurable) // a record that is committed confirms the Leadership
		} else {
			s.confirmAndAwait(tail, work.whenDurable)
		}
	}
	for _, f := range work.later {
		f()
	}
}

func (s *Shard) confirmAndAwait(tail []replica.Write, waiters []func(error)) {
	s.confirmer.confirm(s, func(err error) {
		if err == nil {
			s.await(tail, waiters)
			return
		}
		for _, f := range waiters {
			f(err)
		}
	})
}

func (s *Shard) await(tail []replica.Write, waiters []func(error)) {
	s.cfg.Replicas.AwaitWrites(tail, 0, func() {
		err := forClient(tail[0].Err)
		// After these two errors the records are still in the log, so the machine's memory is right.
		if err != nil && !errors.Is(err, kerr.RequestTimedOut) && !errors.Is(err, kerr.NotEnoughReplicasAfterAppend) {
			s.unload(err)
		}
		for _, f := range waiters {
			f(err)
		}
	})
}

// forClient turns a partition's error into the one that Kafka's coordinators give.
func forClient(err error) error {
	switch errcode.Of(err) {
	case kerr.UnknownTopicOrPartition.Code, kerr.NotEnoughReplicas.Code, kerr.NotEnoughReplicasAfterAppend.Code, kerr.RequestTimedOut.Code:
		return errcode.Errorf(kerr.CoordinatorNotAvailable, "%w", err)
	case kerr.NotLeaderForPartition.Code, kerr.FencedLeaderEpoch.Code, kerr.KafkaStorageError.Code:
		return errcode.Errorf(kerr.NotCoordinator, "%w", err)
	case kerr.MessageTooLarge.Code, kerr.RecordListTooLarge.Code:
		return errcode.Errorf(kerr.UnknownServerError, "%w", err)
	}
	return err
}

// Log writes to the node's log as soon as the lock is released.
func (s *Shard) Log(level slog.Level, message string, args ...any) {
	s.Later(func() { s.cfg.Logger.Log(context.Background(), level, message, args...) })
}

// Now returns the node's time, in epoch milliseconds.
func (s *Shard) Now() int64 { return s.cfg.Clock.Now() }

// Age returns how many milliseconds have surely passed since a stamp, as clock.Clock.Age does.
func (s *Shard) Age(stamp int64) int64 { return s.cfg.Clock.Age(stamp, s.Now()) }

// Append adds b to the log, whole or not at all; a batch of a transaction needs
// a guard. An error is for the client, and errors.Is also finds the partition's own.
func (s *Shard) Append(b batch.Batch, guard *replica.TxnGuard) error {
	return forClient(s.noteAppend(s.Leadership.Append(b, guard)))
}

// AppendMarker adds a transaction's marker to the log. An error is the
// partition's own, as WriteTxnMarkers reports it.
func (s *Shard) AppendMarker(m replica.Marker) error {
	return s.noteAppend(s.Leadership.AppendMarker(m))
}

func (s *Shard) noteAppend(w replica.Write) error {
	s.deferred.appended = s.deferred.appended || w.Err == nil
	return w.Err
}

// WhenDurable has f called, without the lock and in no set order, once all that
// has been appended is durable and no other node can have taken over, or with an
// error for the client if that is in doubt.
func (s *Shard) WhenDurable(f func(error)) {
	s.deferred.whenDurable = append(s.deferred.whenDurable, f)
}

// whenConfirmed is WhenDurable without the wait for what has been appended.
func (s *Shard) whenConfirmed(f func(error)) {
	s.Later(func() { s.confirmer.confirm(s, f) })
}

// Later has f called as soon as the lock is released.
func (s *Shard) Later(f func()) { s.deferred.later = append(s.deferred.later, f) }

// A Timer is a timeout of one Machine, to be embedded in what it times. The zero
// Timer is ready to use.
type Timer struct {
	timer wheel.Timer
	shard *Shard
	task  wheel.Task // nil unless it is pending
	due   time.Time
}

// Due returns when t expires, or the zero time. The shard's lock is held.
func (t *Timer) Due() time.Time {
	if t.task == nil {
		return time.Time{}
	}
	return t.due
}

// Start has task.Expire called after d, with the lock held. A pending t moves.
// It does not allocate.
func (s *Shard) Start(t *Timer, d time.Duration, task wheel.Task) {
	if t.shard == nil { // an expiry reads it without the lock
		t.shard = s
	}
	t.task, t.due = task, time.Now().Add(d)
	s.cfg.Wheel.Start(&t.timer, d, (*expiry)(t))
}

// Stop keeps t from expiring.
func (s *Shard) Stop(t *Timer) {
	t.task = nil
	t.timer.Stop()
}

type expiry Timer

func (t *expiry) Expire() {
	_ = t.shard.Do(func() { // an unloaded machine's timers do nothing
		// It may have been stopped or moved while this call waited for the lock.
		if task := t.task; task != nil && !time.Now().Before(t.due) {
			t.task = nil
			task.Expire()
		}
	})
}
