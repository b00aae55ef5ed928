package replica

import (
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/batch"
	"github.com/pawlmq/pawl/internal/errcode"
)

// A log takes any sequence number from a producer that it does not know, which may
// only have expired. So if a producer's very first batch is refused for a moment,
// say just before this node leads, one that was sent behind it could overtake it.

// maxOwedFirsts bounds the producers that one partition waits for in this way.
const maxOwedFirsts = 1000

// NoteRefusal remembers records that were refused with err, if they are a
// producer's first and it will send them again.
func (p *Partition) NoteRefusal(records []byte, err error) {
	b, _, framing := batch.Next(records)
	code := errcode.Of(err)
	retried := code == kerr.ConcurrentTransactions.Code || kerr.IsRetriable(kerr.ErrorForCode(code)) && code != kerr.CorruptMessage.Code
	if !retried || p.log == nil || framing != nil || b.Magic() != 2 || b.ProducerID() < 0 || b.BaseSequence() != 0 {
		return
	}
	p.appending.Take()
	defer p.appending.Leave()
	if p.owedFirsts == nil || len(p.owedFirsts) == maxOwedFirsts {
		p.owedFirsts = map[int64]int16{}
	}
	p.owedFirsts[b.ProducerID()] = b.ProducerEpoch()
}

// checkFirst is called, with p.appending held, for each batch to be appended.
func (p *Partition) checkFirst(b batch.Batch) error {
	epoch, owed := p.owedFirsts[b.ProducerID()]
	if !owed || b.Control() {
		return nil
	}
	if known, ok := p.log.Producer(b.ProducerID()); ok && known.Epoch >= epoch || b.ProducerEpoch() > epoch {
		delete(p.owedFirsts, b.ProducerID())
	} else if b.BaseSequence() > 0 {
		return errcode.Errorf(kerr.OutOfOrderSequenceNumber, "the first batch of producer %d has yet to be sent again", b.ProducerID())
	}
	return nil
}
