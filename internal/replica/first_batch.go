package replica

import (
	"errors"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// A log takes any sequence number from a producer that it does not know, which may only have
// expired. So if the first batch that it sees of a producer is refused for a moment, say just
// before this node leads or for want of room, one that was sent behind it could overtake it.

const (
	// maxOwedFirsts bounds the producers that one partition waits for in this way.
	maxOwedFirsts = 1000
	// overflowCaution is how long batches that were sent behind a forgotten one may still arrive.
	overflowCaution = 30 * time.Second
)

// owedFirsts is the refused batches that a partition waits for. Partition.appending guards it.
type owedFirsts struct {
	byProducer   map[int64]owedFirst
	overflowedAt time.Time // when some had to be forgotten
}

type owedFirst struct {
	epoch    int16
	sequence int32
}

// NoteRefusal remembers records that were refused with err, if they are a
// producer's first and it will send them again.
func (p *Partition) NoteRefusal(records []byte, err error) {
	b, _, framing := batch.Next(records)
	code := errcode.Of(err)
	retried := code == kerr.ConcurrentTransactions.Code || kerr.IsRetriable(kerr.ErrorForCode(code)) && code != kerr.CorruptMessage.Code
	if !retried || p.log == nil || framing != nil || b.Magic() != 2 || b.ProducerID() < 0 ||
		b.BaseSequence() != 0 && !errors.Is(err, commitlog.ErrManyProducers) {
		return
	}
	p.appending.Lock()
	defer p.appending.Unlock()
	o := &p.owedFirsts
	if len(o.byProducer) == maxOwedFirsts {
		o.byProducer, o.overflowedAt = nil, time.Now()
	}
	if o.byProducer == nil {
		o.byProducer = map[int64]owedFirst{}
	}
	o.byProducer[b.ProducerID()] = owedFirst{b.ProducerEpoch(), b.BaseSequence()}
}

// checkFirst is called, with p.appending held, for each batch to be appended.
func (p *Partition) checkFirst(b batch.Batch) error {
	o, id := &p.owedFirsts, b.ProducerID()
	first, owed := o.byProducer[id]
	cautious := !o.overflowedAt.IsZero() && time.Since(o.overflowedAt) < overflowCaution
	if !owed && !cautious || b.Control() || id < 0 || id == batch.BrokerProducerID {
		return nil
	}
	known, isKnown := p.log.Producer(id)
	switch {
	case !owed && !isKnown && b.BaseSequence() > 0:
		return errcode.Errorf(kerr.NotEnoughReplicas, "%w, or was lately: an earlier batch of producer %d may have been refused", commitlog.ErrManyProducers, id)
	case !owed:
	case isKnown && known.Epoch >= first.epoch || b.ProducerEpoch() > first.epoch:
		delete(o.byProducer, id)
	case b.BaseSequence() > first.sequence:
		return errcode.Errorf(kerr.OutOfOrderSequenceNumber, "the first batch of producer %d has yet to be sent again", id)
	}
	return nil
}
