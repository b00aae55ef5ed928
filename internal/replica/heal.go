package replica

import (
	"errors"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

const (
	// healRound is the time between two attempts at a replica that is still damaged.
	healRound = time.Second
	// A replica that nothing can heal yet is tried less and less often, down to this.
	maxHealPause = 10 * time.Second
	// reopenPause comes before each try at a log that a full or failing disk has interrupted.
	reopenPause = 3 * time.Second
	// maxElectionDelays is for how many rounds an election waits for a replica to be healed.
	maxElectionDelays = 3
)

// The healer puts right the replicas whose logs are damaged. It takes the damaged batches
// from any other replica that has them. If that cannot work, the replica steps out of the
// in-sync set, and is then refilled. The healer has no timer while all is well.
type healer struct {
	m       *Manager
	chore   chore
	news    atomic.Bool  // damage was found since the last round began
	damaged atomic.Int64 // replicas, after the last round

	// Only the chore uses these.
	patients  map[*Partition]*patient
	refilling []*Partition // as they were before their logs were set aside
}

// A patient is what the healer remembers of a damaged replica between rounds.
type patient struct {
	pause   time.Duration
	retryAt time.Time
	healed  bool
	delays  int // rounds for which an election has waited for it
	misfits int // rounds in a row in which a trusted replica had nothing that fits
	// outAt is the revision of the partition's record at which it was last seen out of sync
	// beside a leader, or -1.
	outAt  int64
	refill bool
}

// A condition is what damage has done to a replica. It is guarded by the Partition's mu.
type condition struct {
	// unopened says that its log is too damaged to serve from. If the log has a Breach, it is
	// held in breached, so that it can be healed.
	unopened bool
	breached *commitlog.Log
	// awaited says that a comparison of logs should wait for the Breach to be healed. The
	// others may have cut damaged tails, where nothing told them from torn ones.
	awaited bool
	// retryOpen says that its log could not be opened, for a cause that may pass.
	retryOpen bool
	// condemned says that it is to be refilled, though its log is open.
	condemned bool
	// reopened says that another Partition is to take its place, with the same files.
	reopened bool
	resends  resends
}

func newHealer(m *Manager) *healer {
	h := &healer{m: m, patients: map[*Partition]*patient{}}
	h.chore = chore{upkeep: m.upkeep, run: h.round, delay: func(*settings.Broker) time.Duration {
		if h.news.Load() {
			return 0
		}
		return healRound
	}}
	m.Logs.WatchDamage(h.wake)
	return h
}

// wake starts a round at once.
func (h *healer) wake() {
	if h.news.Swap(true) {
		return
	}
	h.chore.wanted.Store(true)
	h.m.upkeep.mu.Lock()
	defer h.m.upkeep.mu.Unlock()
	h.chore.schedule()
}

func (h *healer) round() (again bool) {
	m := h.m
	if h.news.Swap(false) {
		m.following.Lock() // a log that is being opened is not listed yet
		partitions := m.partitions()
		m.following.Unlock()
		for _, p := range partitions {
			if known := h.patients[p]; known != nil && p.interrupted() {
				continue
			} else if known != nil {
				known.retryAt = time.Time{}
			} else if p.damaged() {
				h.patients[p] = &patient{outAt: -1}
			} else if p.interrupted() {
				h.patients[p] = &patient{outAt: -1, retryAt: time.Now().Add(reopenPause)}
			}
		}
	}
	now := time.Now()
	due := slices.DeleteFunc(slices.Collect(maps.Keys(h.patients)), func(p *Partition) bool { return now.Before(h.patients[p].retryAt) })
	together(due, func(p *Partition) { h.treat(p, h.patients[p]) })
	for _, p := range due {
		if state := h.patients[p]; state.healed {
			delete(h.patients, p)
		} else if state.refill {
			delete(h.patients, p)
			h.refilling = append(h.refilling, p)
		}
	}
	h.refilling = slices.DeleteFunc(h.refilling, h.endRefill)
	var damaged int64
	for p := range h.patients {
		if p.damaged() {
			damaged++
		}
	}
	h.damaged.Store(damaged)
	return len(h.patients)+len(h.refilling) > 0
}

// damaged reports whether the replica is known to have bytes that cannot be read.
func (p *Partition) damaged() bool {
	p.mu.Lock()
	retired, c := p.retired, p.condition
	p.mu.Unlock()
	return !retired && (c.unopened || p.log != nil && p.log.Damaged())
}

// interrupted reports whether opening the replica's log again might put it right.
func (p *Partition) interrupted() bool {
	p.mu.Lock()
	retired, c := p.retired, p.condition
	p.mu.Unlock()
	return !retired && (c.retryOpen || p.log != nil && p.log.Interrupted())
}

func (h *healer) treat(p *Partition, state *patient) {
	if p.interrupted() {
		state.healed = true // as far as this Partition goes
		h.m.reopen(p, false)
		return
	}
	p.mu.Lock()
	log, c, placement := p.log, p.condition, p.placement
	p.mu.Unlock()
	if c.breached != nil {
		log = c.breached
	}
	var progress, misfit bool
	if log != nil && p.damaged() {
		progress, misfit = h.patch(p, log, placement)
	}
	state.misfits++
	if !misfit {
		state.misfits = 0
	}
	if c.awaited && !progress && (len(placement.Ends) > 0 || placement.Leader != meta.NoLeader) {
		state.delays++
		if state.delays > maxElectionDelays {
			p.stopDelayingElection()
		}
	}
	self, trusted := h.m.nodeID, placement.Trusted()
	out := !slices.Contains(trusted, self) && placement.Leader != meta.NoLeader && placement.Leader != self
	isLastTrusted := len(placement.Replicas) > 1 && slices.Equal(trusted, []int32{self})
	switch {
	case progress && log.Breach() != nil, c.condemned && !out && !misfit,
		c.unopened && log == nil && isLastTrusted && h.pad(p):
		state.healed = true // as far as this Partition goes; the next finds what is left
		h.m.reopen(p, false)
	case !p.damaged() && !c.condemned:
		state.healed = true
		p.advance()
		p.announce()
	case (c.unopened || c.condemned) && out && state.outAt == placement.Revision:
		// It has been out for a whole round, so no earlier fetch can bring it back in.
		state.refill = true
		h.m.reopen(p, true)
	case (c.unopened || c.condemned) && out:
		state.outAt = placement.Revision
	case state.misfits > 1 && !c.unopened && !c.condemned: // the other may only have been a fetch behind
		p.condemn()
	case !misfit && !progress && !c.condemned && !c.awaited:
		state.pause = min(max(2*state.pause, healRound/2), maxHealPause)
		state.retryAt = time.Now().Add(state.pause)
	}
}

// patch takes all that the other replicas can give. It also reports whether one that holds
// all that is committed has nothing that fits, so that only a refill can help.
func (h *healer) patch(p *Partition, log *commitlog.Log, placement meta.Partition) (progress, misfit bool) {
	m := h.m
	for _, peer := range meta.Except(placement.Replicas, m.nodeID) {
		for log.Damaged() && m.ctx.Err() == nil {
			patched, err := log.Heal(m.copiesFrom(peer, p))
			p.noteHealingFailure(log, err)
			progress = progress || patched
			if patched && log.Breach() != nil {
				return true, false
			} else if !patched {
				// An unverified follower cannot catch up, and so be verified, past its leader's damage.
				whole := p.trusts(peer) || placement.Leader == m.nodeID && slices.Contains(placement.Unverified, peer)
				misfit = misfit || errors.Is(err, commitlog.ErrNoFit) && whole
				if err != nil {
					m.complain("cannot heal damaged records from another replica", "partition", p.String(), "replica", peer, "cause", err)
				}
				break
			}
		}
	}
	return progress, misfit && log.Damaged()
}

// pad lets a log that lacks files be opened and patched, since nobody could refill it.
func (h *healer) pad(p *Partition) bool {
	padded, err := h.m.Logs.PadMissing(p.logName)
	if err != nil {
		h.m.complain("cannot heal a log that lacks files", "partition", p.String(), "cause", err)
	}
	return padded
}

func (p *Partition) noteHealingFailure(log *commitlog.Log, err error) {
	if log == p.log && log.Breach() == nil {
		p.noteFailure(err)
	}
}

func (p *Partition) stopDelayingElection() {
	p.mu.Lock()
	p.condition.awaited = false
	p.mu.Unlock()
	p.manager.keeper.look(p)
}

// condemn has the replica step out of the in-sync set, and stop following.
func (p *Partition) condemn() {
	m := p.manager
	m.Logger.Warn("no other replica holds the damaged batches as this one did, so it will be refilled", "partition", p.String())
	m.following.Lock()
	p.mu.Lock()
	p.condition.condemned = true
	p.mu.Unlock()
	m.assign(p, link{}, unfollow)
	m.following.Unlock()
	m.keeper.look(p)
}

// endRefill reports whether a replica no longer needs its old files, and then says so.
func (h *healer) endRefill(old *Partition) bool {
	p, err := h.m.TopicByID(old.topicID).Partition(old.Index)
	if err == nil && p.held && !p.trusts(h.m.nodeID) {
		return false
	}
	h.m.Logs.Refilled(old.logName)
	return true
}

// Integrity is what a node knows of damage to its logs, since its start.
type Integrity struct {
	commitlog.Health
	DamagedReplicas, ScrubPasses int64
}

// Integrity returns the figures as they are now.
func (m *Manager) Integrity() Integrity {
	figures := Integrity{Health: m.Logs.Health(), ScrubPasses: m.scrubber.passes.Load()}
	figures.DamagedReplicas = m.healer.damaged.Load()
	return figures
}
