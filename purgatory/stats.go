package purgatory

import "sync/atomic"

// Stats describes a purgatory. The totals count from New, and include the
// operations that Watch completed without parking them.
type Stats struct {
	Waiting int // operations parked
	Keys    int // keys that they wait on

	Satisfied, Expired, Forced, Canceled uint64
}

// Stats returns the current figures, at a cost that does not depend on them.
// They are exact when no other call is in progress.
func (p *Purgatory[K]) Stats() Stats {
	var waiting int64
	var totals [Canceled + 1]uint64
	for i := range p.tallies {
		t := &p.tallies[i]
		for o := Satisfied; o <= Canceled; o++ {
			n := t.afterParking[o-Satisfied].Load()
			waiting -= int64(n)
			totals[o] += n + t.inWatch[o-Satisfied].Load()
		}
		waiting += t.parked.Load()
	}
	keys := 0
	for i := range p.shards {
		s := &p.shards[i]
		s.mu.Lock()
		keys += int(s.keys)
		s.mu.Unlock()
	}
	return Stats{
		// An operation can be finished before its Watch has counted it.
		Waiting:   int(max(waiting, 0)),
		Keys:      keys,
		Satisfied: totals[Satisfied],
		Expired:   totals[Expired],
		Forced:    totals[Forced],
		Canceled:  totals[Canceled],
	}
}

const tallyCount = 8

// A tally is a share of a purgatory's counters. A processor keeps to one, so
// processors seldom share it. What Watch writes and what completion writes are
// a cache line apart.
type tally struct {
	core  *core
	home  home
	index tag
	_     [cacheLineBytes - 44]byte

	parked  atomic.Int64
	inWatch [Canceled]atomic.Uint64 // by outcome
	_       [cacheLineBytes - 40]byte

	afterParking [Canceled]atomic.Uint64 // by outcome
	running      atomic.Int64            // calls of Complete in progress
	_            [cacheLineBytes - 40]byte
}

// count records a waiter's final state.
func (t *tally) count(s state) {
	totals := &t.inWatch
	if s&parked != 0 {
		totals = &t.afterParking
	}
	totals[s.outcome()-Satisfied].Add(1)
}
