// Package heal finds and repairs damage to a node's logs. The Scrubber reads them again at a
// limited rate. The Healer takes damaged batches from any other replica that has them; if that
// cannot work, the replica leaves the ISR and is refilled from its leader. Neither has a timer
// or a goroutine: package replica calls them in rounds. The package may import partition,
// groupcommit and the packages below those.
package heal

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/internal/storage/groupcommit"
)

const (
	// roundInterval is the time between two attempts at a replica that is still damaged.
	roundInterval = time.Second
	// maxPause bounds the growing pause between attempts at a replica that nothing can heal yet.
	maxPause = 10 * time.Second
	// reopenPause comes before each attempt at a log that a full or failing disk has interrupted.
	reopenPause = 3 * time.Second
	// maxElectionDelays is for how many rounds an election waits for a replica to be healed.
	maxElectionDelays = 3
)

// A Replica is one partition on this node. It must be comparable.
type Replica interface {
	View() partition.View
	// Log returns the open log, or else one that is too damaged to serve, or else nil.
	Log() *commitlog.Log
	LogName() string
	// CopiesFrom returns another node's replica, to take batches from.
	CopiesFrom(node int32) commitlog.Source
	// NoteFailure takes the replica offline for writes if err came of a failed fsync.
	NoteFailure(err error)
	StopDelayingElection()
	// Condemn has the replica stop following, and leave the ISR.
	Condemn()
	// Resume serves what waited for the damage to be healed.
	Resume()
	// Reopen puts another Replica in this one's place, on the same files or on an empty log.
	Reopen(empty bool)
	// Refilled reports that the Replica which took this one's place has caught up, or is gone.
	Refilled() bool
}

// Config holds the parts of a Healer or a Scrubber.
type Config struct {
	Context  context.Context
	Logs     *commitlog.Store
	Logger   *slog.Logger
	Warn     func(message string, args ...any) // logs a fault that is being retried
	Replicas func() []Replica
}

// A Healer repairs the replicas whose logs are damaged.
type Healer struct {
	cfg          Config
	newDamage    atomic.Bool  // some was found since the last round began
	damagedCount atomic.Int64 // replicas, after the last round

	// Only Round uses these.
	repairs   map[Replica]*repair
	refilling map[string]Replica // by the name of the log that was set aside; nil if the partition is gone
}

// A repair is what the Healer remembers of a damaged replica between rounds.
type repair struct {
	pause          time.Duration
	retryAt        time.Time
	electionDelays int // rounds for which an election has waited for it
	misfits        int // rounds in a row in which a complete replica had nothing that fits
	// outAt is the revision of the partition's record at which the replica was last seen
	// outside the ISR while another node led, or -1.
	outAt   int64
	outcome outcome
}

type outcome int8

const (
	stillDamaged outcome = iota
	finished             // it is healed, or was reopened, and a later round finds what is left
	refilling
)

// NewHealer returns a Healer that knows of no damage.
func NewHealer(cfg Config) *Healer {
	return &Healer{cfg: cfg, repairs: map[Replica]*repair{}, refilling: map[string]Replica{}}
}

// NoteDamage has the next round look at every replica. It reports whether that is news.
func (h *Healer) NoteDamage() bool { return !h.newDamage.Swap(true) }

// Delay returns how long to wait before the next round.
func (h *Healer) Delay() time.Duration {
	if h.newDamage.Load() {
		return 0
	}
	return roundInterval
}

// DamagedReplicas returns how many replicas the last round left damaged.
func (h *Healer) DamagedReplicas() int64 { return h.damagedCount.Load() }

// Round makes one attempt at each damaged replica that is due, and reports whether any work is left.
func (h *Healer) Round() (again bool) {
	if h.newDamage.Swap(false) {
		h.findDamage()
	}
	now := time.Now()
	due := slices.DeleteFunc(slices.Collect(maps.Keys(h.repairs)), func(r Replica) bool { return now.Before(h.repairs[r].retryAt) })
	worker.Each(due, groupcommit.MaxParallelSyncs, func(r Replica) {
		state := h.repairs[r]
		state.outcome = h.attempt(r, state)
	})
	var damagedCount int64
	for r, state := range h.repairs {
		if state.outcome == refilling {
			h.refilling[r.LogName()] = r
		}
		if state.outcome != stillDamaged {
			delete(h.repairs, r)
		} else if damaged(r) {
			damagedCount++
		}
	}
	h.damagedCount.Store(damagedCount)
	for name, r := range h.refilling {
		if r == nil || r.Refilled() {
			h.cfg.Logs.Refilled(name) // the old files are no longer needed
			delete(h.refilling, name)
		}
	}
	return len(h.repairs)+len(h.refilling) > 0
}

func (h *Healer) findDamage() {
	for _, name := range h.cfg.Logs.Refilling() { // a restart may have interrupted these
		h.refilling[name] = nil
	}
	for _, r := range h.cfg.Replicas() {
		if _, ok := h.refilling[r.LogName()]; ok {
			h.refilling[r.LogName()] = r
		}
		switch known := h.repairs[r]; {
		case known != nil && interrupted(r): // it keeps its pause before the next reopening
		case known != nil:
			known.retryAt = time.Time{}
		case damaged(r):
			h.repairs[r] = &repair{outAt: -1}
		case interrupted(r):
			h.repairs[r] = &repair{outAt: -1, retryAt: time.Now().Add(reopenPause)}
		}
	}
}

// damaged reports whether the replica is known to have bytes that cannot be read.
func damaged(r Replica) bool {
	v := r.View()
	return !v.Retired && (v.TooDamaged || v.HasLog && r.Log().Damaged())
}

// interrupted reports whether opening the replica's log again might put it right.
func interrupted(r Replica) bool {
	v := r.View()
	return !v.Retired && (v.MayPass || v.HasLog && r.Log().Interrupted())
}

// attempt patches what it can, and then takes the next step with the replica.
func (h *Healer) attempt(r Replica, state *repair) outcome {
	if interrupted(r) {
		return reopen(r)
	}
	v, log := r.View(), r.Log()
	var patched, misfit bool
	if log != nil && damaged(r) {
		patched, misfit = h.patch(r, v)
	}
	if misfit {
		state.misfits++
	} else {
		state.misfits = 0
	}
	if v.DelaysElection && !patched {
		state.limitElectionDelay(r, v.Record)
	}

	switch {
	case patched && log.DamagedTail() != nil:
		return reopen(r) // only opening the log again finds what lies past the patch
	case v.Condemned && !misfit && !canRefill(v):
		return reopen(r) // the reason to condemn it has passed before it left the ISR
	case v.TooDamaged && log == nil && h.padIfLastCopy(r, v):
		return reopen(r)
	case !v.Condemned && !damaged(r):
		r.Resume()
		return finished
	case (v.TooDamaged || v.Condemned) && canRefill(v):
		return state.refillOnceOut(r, v.Record.Revision)
	case state.misfits > 1 && !v.TooDamaged && !v.Condemned: // after one, the other may only have been a fetch behind
		h.cfg.Logger.Warn("no other replica holds the damaged batches as this one did, so it will be refilled", "partition", v.Name)
		r.Condemn()
	case !patched && !misfit && !v.Condemned && !v.DelaysElection: // the other replicas are out of reach, or damaged too
		state.pause = min(max(2*state.pause, roundInterval/2), maxPause)
		state.retryAt = time.Now().Add(state.pause)
	}
	return stillDamaged
}

func reopen(r Replica) outcome {
	r.Reopen(false)
	return finished
}

// canRefill reports whether the replica could not be elected, and has a leader to copy from.
func canRefill(v partition.View) bool {
	return !slices.Contains(v.Record.Trusted(), v.Self) && v.Record.Leader != meta.NoLeader && v.Record.Leader != v.Self
}

// refillOnceOut empties the log once the replica has been outside the ISR for a whole round.
// By then no earlier fetch can bring it back in.
func (state *repair) refillOnceOut(r Replica, revision int64) outcome {
	if state.outAt != revision {
		state.outAt = revision
		return stillDamaged
	}
	r.Reopen(true)
	return refilling
}

// limitElectionDelay counts the rounds in which the other replicas are ready to go on without this one.
func (state *repair) limitElectionDelay(r Replica, record *meta.Partition) {
	if len(record.Ends) > 0 || record.Leader != meta.NoLeader {
		state.electionDelays++
		if state.electionDelays > maxElectionDelays {
			r.StopDelayingElection()
		}
	}
}

// patch takes all that the other replicas can give. misfit says that a replica which holds all
// that is committed has nothing that fits, so that only a refill can help.
func (h *Healer) patch(r Replica, v partition.View) (patched, misfit bool) {
	log := r.Log()
	for _, peer := range meta.Except(v.Record.Replicas, v.Self) {
		for log.Damaged() && h.cfg.Context.Err() == nil {
			progress, err := log.Heal(r.CopiesFrom(peer))
			if v.HasLog && log.DamagedTail() == nil {
				r.NoteFailure(err)
			}
			if progress && log.DamagedTail() != nil {
				return true, false
			}
			if progress {
				patched = true
				continue
			}
			// An unverified follower cannot catch up, and so be verified, past its leader's damage.
			complete := r.View().Complete(peer) || v.Record.Leader == v.Self && slices.Contains(v.Record.Unverified, peer)
			misfit = misfit || complete && errors.Is(err, commitlog.ErrNoFit)
			if err != nil {
				h.cfg.Warn("cannot heal damaged records from another replica", "partition", v.Name, "replica", peer, "cause", err)
			}
			break
		}
	}
	return patched, misfit && log.Damaged()
}

// padIfLastCopy lets a log that lacks files be opened and patched, if it is the only electable
// replica, so that no leader could refill it.
func (h *Healer) padIfLastCopy(r Replica, v partition.View) (padded bool) {
	if !v.Replicated() || !slices.Equal(v.Record.Trusted(), []int32{v.Self}) {
		return false
	}
	padded, err := h.cfg.Logs.PadMissing(r.LogName())
	if err != nil {
		h.cfg.Warn("cannot heal a log that lacks files", "partition", v.Name, "cause", err)
	}
	return padded
}
