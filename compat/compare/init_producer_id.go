package compare

import (
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

var initProducerID = kind{key: kmsg.InitProducerID, weight: 10, generate: generateInitProducerID, normalize: normalizeInitProducerID}

func generateInitProducerID(w *world, version int16) kmsg.Request {
	request := kmsg.NewPtrInitProducerIDRequest()
	request.Version = version
	request.TransactionTimeoutMillis = mostly[int32](w, 60_000, 0, -1, 1<<31-1)
	if w.chance(30) {
		request.TransactionalID = new("")
	}
	if w.chance(40) {
		request.ProducerID = oneOf[int64](w, -1, 0, firstProducerID)
		request.ProducerEpoch = oneOf[int16](w, -1, 0, 3, 1<<15-1)
	}
	return request
}

// normalizeInitProducerID replaces a producer id that the broker has not given out before with a constant.
func normalizeInitProducerID(_ *world, p *peer, _ kmsg.Request, answer kmsg.Response) {
	const fresh = 1 << 62
	granted := answer.(*kmsg.InitProducerIDResponse)
	if granted.ErrorCode == 0 && granted.ProducerID >= p.nextProducerID {
		p.nextProducerID, granted.ProducerID = granted.ProducerID+1, fresh
	}
}

// awaitProducerIDs waits until Kafka has got its first block of producer ids from its controller.
func (p *peer) awaitProducerIDs() error {
	for deadline := time.Now().Add(patience); p.lags; time.Sleep(10 * time.Millisecond) {
		granted, err := ask[*kmsg.InitProducerIDResponse](p, &kmsg.InitProducerIDRequest{})
		if err != nil || granted.ErrorCode == 0 {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("%s gives out no producer ids: %w", p.name, kerr.ErrorForCode(granted.ErrorCode))
		}
	}
	return nil
}
