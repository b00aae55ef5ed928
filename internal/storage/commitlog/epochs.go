package commitlog

import (
	"slices"
	"sort"
)

// epochs is the history of leader epochs, like Kafka's leader epoch cache. Both fields rise strictly.
type epochs []epochStart

type epochStart struct {
	epoch  int32
	offset int64
}

// begin starts an epoch at offset, unless it is the current one. It replaces
// epochs that wrote nothing, and any that are newer.
func (es *epochs) begin(epoch int32, offset int64) {
	kept := *es
	if n := len(kept); epoch < 0 || n > 0 && kept[n-1].epoch == epoch {
		return
	}
	for n := len(kept); n > 0 && (kept[n-1].epoch > epoch || kept[n-1].offset >= offset); n-- {
		kept = kept[:n-1]
	}
	// A leader that wrote nothing may go on to copy more of the epoch before its own.
	if n := len(kept); n == 0 || kept[n-1].epoch != epoch {
		kept = append(kept, epochStart{epoch, offset})
	}
	*es = kept
}

// startedBy counts the epochs that start at or before offset.
func (es epochs) startedBy(offset int64) int {
	return sort.Search(len(es), func(i int) bool { return es[i].offset > offset })
}

func (es epochs) at(offset int64) int32 {
	if n := es.startedBy(offset); n > 0 {
		return es[n-1].epoch
	}
	return unknown
}

// covering returns the part of the history that applies to offsets [from, to).
func (es epochs) covering(from, to int64) epochs {
	return es[max(es.startedBy(from)-1, 0):es.startedBy(max(from, to))]
}

// trim forgets the history before the log start offset.
func (es *epochs) trim(start int64) {
	if n := es.startedBy(start); n > 0 {
		*es = slices.Delete(*es, 0, n-1)
		(*es)[0].offset = start
	}
}

// EpochAt returns the leader epoch in force at offset, or -1.
func (st *logState) EpochAt(offset int64) int32 {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.epochs.at(offset)
}

// LastEpoch returns the leader epoch of the last batch, or -1 if the log is empty.
func (st *logState) LastEpoch() int32 {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.lastEpoch()
}

// EndOfEpoch answers OffsetForLeaderEpoch: the greatest known epoch up to the one asked for, and the
// offset at which the next began, or the log's end. For an epoch before the history it returns that
// epoch and the history's start. For an epoch after the history it returns -1 and -1.
func (st *logState) EndOfEpoch(epoch int32) (foundEpoch int32, endOffset int64) {
	st.mu.Lock()
	defer st.mu.Unlock()
	es := st.epochs
	n := sort.Search(len(es), func(i int) bool { return es[i].epoch > epoch })
	switch {
	case n > 0 && n == len(es) && es[n-1].epoch == epoch:
		return epoch, st.end.Offset
	case epoch == unknown || n == len(es):
		return unknown, unknown
	case n == 0:
		return epoch, es[0].offset
	}
	return es[n-1].epoch, es[n].offset
}
