package diskhealth

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/wheel"
)

const (
	// maxUnmeasuredBytes is the most that is appended between two measurements of the free space.
	maxUnmeasuredBytes = 4 << 20
	// fullCheckInterval is how often a full disk is measured again.
	fullCheckInterval = time.Second
)

// A reserve stops appends before the disk is full, so that etcd, retention and deleting
// a topic always have room. Producers stop first. The coordinators and the followers may
// use half of the reserve, so that groups go on consuming and replicas reach their ends.
type reserve struct {
	*Config
	// allowance is how much more may be appended before the space is measured again.
	allowance atomic.Int64
	timer     wheel.Timer // pending while full

	mu   sync.Mutex
	full bool
}

// admit returns why so many bytes must not be appended, if so.
func (r *reserve) admit(bytes int, fromProducer bool) error {
	if r.allowance.Add(-int64(bytes)) >= 0 {
		return nil
	}
	free, reserved := r.measure(int64(bytes))
	if !fromProducer {
		reserved /= 2
	}
	if free < reserved {
		return errcode.Errorf(kerr.KafkaStorageError,
			"the disk of node %d is full but for its reserve: delete records or topics, or add space", r.Settings.Broker().NodeID)
	}
	return nil
}

// measure returns what is free once so many more bytes are written, and the reserve's size.
func (r *reserve) measure(bytes int64) (free, reserved int64) {
	total, usable, err := r.Space()
	if err != nil || total == 0 {
		r.allowance.Store(maxUnmeasuredBytes) // this file system does not say, so only a failed write will tell
		return 0, 0
	}
	free, reserved = usable-bytes, min(r.Settings.Broker().DiskReserveBytes, total/4)
	r.allowance.Store(min((free-reserved)/2, maxUnmeasuredBytes))

	r.mu.Lock()
	defer r.mu.Unlock()
	// It takes a margin to stop being full, or leadership would come and go with each segment.
	full := free < reserved || r.full && free < reserved+reserved/4
	if full != r.full {
		r.full = full
		r.SetUnfit(causeFull, full)
		r.report(usable, reserved)
	}
	if full && r.Context.Err() == nil {
		r.Wheel.Start(&r.timer, fullCheckInterval, r)
	}
	return free, reserved
}

func (r *reserve) report(usable, reserved int64) {
	if r.full {
		r.Logger.Error("the disk is full but for its reserve, so this node refuses produces and hands over what others can lead: "+
			"delete records or topics, or add space", "free_bytes", usable, "reserve_bytes", reserved)
	} else {
		r.Logger.Info("the disk has room again", "free_bytes", usable)
	}
}

// Expire checks whether there is room again.
func (r *reserve) Expire() { r.Workers.Submit(func() { r.measure(0) }) }
