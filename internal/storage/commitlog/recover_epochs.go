package commitlog

import (
	"fmt"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

// No checksum covers a batch's leader epoch, and recovery learns the tail's epochs from its
// batches. A wrong one could have a short log elected, so it is judged here. The batch's
// first read then mends the file.

// withdrawEpochsPromise has the next checkpoint say so, if fsync has been turned off. The
// caller holds mu.
func (l *Log) withdrawEpochsPromise() {
	if l.recordsEpochs && !l.syncs() && l.writable() == nil {
		l.changed()
	}
}

// judgeEpoch returns the true epoch of the surveyor's batch, or why the replay must stop.
func (r *recovery) judgeEpoch(s *surveyor) (int32, error) {
	if !r.recordsEpochs || !r.syncs() {
		return r.guessEpoch(s), nil
	}
	claimed, expected := s.batch.LeaderEpoch(), r.epochs.at(r.end.Offset-1)
	marked := r.mark.end > s.batch.LastOffset() && (r.mark.epoch == expected || r.mark.epoch == unknown)
	if claimed == expected || expected != unknown && (marked || s.nextHasEpoch(expected)) {
		return expected, nil
	}
	return 0, fmt.Errorf("a batch has leader epoch %d, which no checkpoint has recorded", claimed)
}

// nextHasEpoch reports whether a sound batch of that epoch follows the current one.
func (s *surveyor) nextHasEpoch(epoch int32) bool {
	ahead := s.view.survey(s.at, s.at.position)
	defer ahead.close()
	return ahead.next() && ahead.batch != nil && ahead.batch.LeaderEpoch() == epoch
}

// guessEpoch is for a tail in which new epochs may begin. It goes by the sync mark, and by
// the rule that epochs never go back.
func (r *recovery) guessEpoch(s *surveyor) int32 {
	b := s.batch
	if r.mark.end == b.LastOffset()+1 && r.mark.epoch != unknown {
		b.SetLeaderEpoch(r.mark.epoch)
	}
	epoch, n := b.LeaderEpoch(), r.epochs.startedBy(r.end.Offset-1) // one that wrote nothing may be undone
	if n == 0 || epoch >= r.epochs[n-1].epoch {
		return epoch
	}
	// If the batch before stands alone above its neighbours, that one is wrong.
	current := r.epochs[n-1]
	following, err := s.scan.bytesAt(s.at.position, batch.HeaderSize)
	alone := current.offset == r.lastReplayed && (err != nil || following.LeaderEpoch() != current.epoch)
	if alone && epoch >= max(r.epochs.at(current.offset-1), 0) {
		r.epochs.begin(epoch, current.offset)
		return epoch
	}
	return current.epoch
}
