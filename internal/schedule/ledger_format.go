package schedule

import "github.com/pawlmq/pawl/internal/schedule/index"

// encode returns the ledger as the index's manifest stores it.
func (l *ledger) encode() (data []byte, err error) {
	data = index.AppendNumbers(nil, l.base, l.position, int64(l.epoch),
		l.last.at, int64(l.last.epoch), l.last.targetOffset)
	for _, set := range []*index.Offsets{&l.pending, &l.unrecorded} {
		if data, err = set.AppendTo(data); err != nil {
			return nil, err
		}
	}
	if data, err = l.sizeEstimate.appendTo(data); err != nil {
		return nil, err
	}
	data = index.AppendNumbers(data, int64(l.undecided))
	for producerID, ops := range l.open {
		for _, op := range ops {
			cancel := int64(0)
			if op.cancel {
				cancel = 1
			}
			data = op.row.AppendTo(index.AppendNumbers(data, producerID))
			data = index.AppendNumbers(data, int64(op.id.High), int64(op.id.Low), cancel, l.undecidedIDs[op.id].lastApplied)
		}
	}
	return data, nil
}

func (l *ledger) decode(d *index.Decoder) {
	l.base, l.position, l.epoch = d.Number(), d.Number(), int32(d.Number())
	l.last = checkpointed{d.Number(), int32(d.Number()), d.Number()}
	l.pending.Decode(d)
	l.unrecorded.Decode(d)
	l.sizeEstimate.decode(d)
	for range d.Count() {
		producerID := d.Number()
		op := operation{index.DecodeRow(d), index.ID{High: uint64(d.Number()), Low: uint64(d.Number())}, d.Number() != 0}
		l.postpone(producerID, op)
		lastApplied := d.Number()
		if op.id != (index.ID{}) {
			c := l.undecidedIDs[op.id]
			c.lastApplied = lastApplied
			l.undecidedIDs[op.id] = c
		}
	}
}
