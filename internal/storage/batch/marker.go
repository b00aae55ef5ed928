package batch

// A marker is a control batch of one record. Its key is a version and a type,
// and its value a version and the coordinator's epoch. Later versions may only
// add fields at the end.
const (
	markerKeySize   = 4
	markerValueSize = 6
	abortMarker     = 0
	commitMarker    = 1
)

// NewMarker returns the control batch that ends a producer's transaction.
func NewMarker(producerID int64, producerEpoch int16, commit bool, coordinatorEpoch int32, now int64) Batch {
	var key [markerKeySize]byte
	var value [markerValueSize]byte
	if commit {
		be.PutUint16(key[2:], commitMarker)
	}
	be.PutUint32(value[2:], uint32(coordinatorEpoch))

	builder := Builder{ProducerID: producerID, ProducerEpoch: producerEpoch, BaseSequence: -1, Transactional: true}
	builder.Add(now, key[:], value[:])
	b := builder.Build()
	b.setAttributes(controlFlag, controlFlag)
	b.updateChecksum()
	return b
}

// Marker reads a control batch. It fails for one that compaction has emptied.
func (b Batch) Marker() (commit bool, coordinatorEpoch int32, err error) {
	if !b.Control() || b.Count() != 1 {
		return false, 0, invalid("batch at offset %d is not a control batch of one record", b.BaseOffset())
	}
	for r, err := range b.Records() {
		if err != nil {
			return false, 0, err
		}
		if len(r.Key) < markerKeySize || len(r.Value) < markerValueSize {
			return false, 0, invalid("control record at offset %d is too short for a marker", r.Offset)
		}
		kind := be.Uint16(r.Key[2:])
		if kind != abortMarker && kind != commitMarker {
			return false, 0, invalid("control record at offset %d has type %d, which ends no transaction", r.Offset, kind)
		}
		commit, coordinatorEpoch = kind == commitMarker, int32(be.Uint32(r.Value[2:]))
	}
	return commit, coordinatorEpoch, nil
}
