package replica

import (
	"errors"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// A log accepts any sequence number from a producer that it does not know, since that producer may
// merely have expired. So if a producer's first batch is refused for a moment, say just before this
// node leads or for want of room, the batch that was sent behind it could overtake it.

const (
	// maxRefusedFirsts bounds the producers whose first batches one partition waits for.
	maxRefusedFirsts = 1000
	// overflowCaution is how long batches that were sent behind a forgotten one may still arrive.
	overflowCaution = 30 * time.Second
)

// refusedFirsts is the first batches that a partition has refused, and expects to be sent again.
type refusedFirsts struct {
	byProducer   map[int64]refusedFirst
	overflowedAt time.Time // when some had to be forgotten
}

type refusedFirst struct {
	epoch    int16
	sequence int32
}

// noteRefusal remembers records that were refused with err, if they are a
// producer's first and it will send them again.
func (l *appendLock) noteRefusal(records []byte, err error) {
	b, _, framing := batch.Next(records)
	code := errcode.Of(err)
	retried := code == kerr.ConcurrentTransactions.Code ||
		kerr.IsRetriable(kerr.ErrorForCode(code)) && code != kerr.CorruptMessage.Code
	if !retried || framing != nil || b.Magic() != 2 || b.ProducerID() < 0 ||
		b.BaseSequence() != 0 && !errors.Is(err, commitlog.ErrManyProducers) {
		return
	}
	l.Lock()
	defer l.Unlock()
	r := &l.refusedFirsts
	if len(r.byProducer) == maxRefusedFirsts {
		r.byProducer, r.overflowedAt = nil, time.Now()
	}
	if r.byProducer == nil {
		r.byProducer = map[int64]refusedFirst{}
	}
	r.byProducer[b.ProducerID()] = refusedFirst{b.ProducerEpoch(), b.BaseSequence()}
}

// check refuses a batch that would overtake its producer's first.
func (r *refusedFirsts) check(log *commitlog.Log, b batch.Batch) error {
	id := b.ProducerID()
	first, expected := r.byProducer[id]
	cautious := !r.overflowedAt.IsZero() && time.Since(r.overflowedAt) < overflowCaution
	if !expected && !cautious || b.Control() || id < 0 || id == batch.BrokerProducerID {
		return nil
	}
	known, isKnown := log.Producer(id)
	switch {
	case !expected && !isKnown && b.BaseSequence() > 0:
		return errcode.Errorf(kerr.NotEnoughReplicas,
			"%w, or was lately: an earlier batch of producer %d may have been refused", commitlog.ErrManyProducers, id)
	case !expected:
	case isKnown && known.Epoch >= first.epoch || b.ProducerEpoch() > first.epoch:
		delete(r.byProducer, id)
	case b.BaseSequence() > first.sequence:
		return errcode.Errorf(kerr.OutOfOrderSequenceNumber, "the first batch of producer %d has yet to be sent again", id)
	}
	return nil
}
