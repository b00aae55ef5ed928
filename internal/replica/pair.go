package replica

import (
	"math"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// An Attachment is the schedule's hold on a partition of a pair: a topic and its
// schedule topic. Its methods are called with no lock held.
type Attachment interface {
	// Advanced follows each rise of the high watermark, on followers too. It must
	// not block.
	Advanced()
	// Screen judges a client's valid batch before it is appended.
	Screen(batch.Batch) error
	// RetainFrom returns the offset at which retention, compaction and
	// DeleteRecords must stop.
	RetainFrom() int64
}

// WatchPairs calls f for each schedule topic partition that this node holds, and then
// whenever one is opened or removed, or its record or its pair's settings change.
// f must not block or update the metadata. It is called once, before the node serves.
func (m *Manager) WatchPairs(f func(scheduleTopic *Partition)) {
	m.following.Lock()
	defer m.following.Unlock()
	m.pairWatcher = f
	for _, p := range m.partitions() {
		m.tellPairWatcher(p)
	}
}

func (m *Manager) tellPairWatcher(p *Partition) {
	if m.pairWatcher != nil && p.scheduleTopic && p.held {
		m.pairWatcher(p)
	}
}

// Twin returns the other partition of the pair, or nil if there is none. A removed
// schedule topic keeps its Twin.
func (p *Partition) Twin() *Partition { return p.twin.Load() }

// SetAttachment replaces the Attachment; nil removes it.
func (p *Partition) SetAttachment(a Attachment) {
	if a == nil {
		p.attachment.Store(nil)
	} else {
		p.attachment.Store(&a)
	}
}

// RetainFromMoved says that the Attachment retains less. No lock may be held.
func (p *Partition) RetainFromMoved() { p.manager.deletes.Notify(p) }

func (p *Partition) tellAttachment() {
	if a := p.attachment.Load(); a != nil {
		(*a).Advanced()
	}
}

var errUnattached = errcode.Errorf(kerr.NotLeaderForPartition, "the schedule has yet to open this partition")

func (p *Partition) screen(b batch.Batch) error {
	if a := p.attachment.Load(); a != nil {
		return (*a).Screen(b)
	} else if p.scheduleTopic {
		return errUnattached
	}
	return nil
}

func (p *Partition) retainFrom() int64 {
	if p.Twin() == nil {
		return math.MaxInt64
	} else if a := p.attachment.Load(); a != nil {
		return (*a).RetainFrom()
	}
	return 0
}
