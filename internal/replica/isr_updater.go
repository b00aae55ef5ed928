package replica

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/internal/replica/partition"
	"github.com/pawlmq/pawl/wheel"
)

// isrRetryDelay follows a change that the metadata store did not confirm.
const isrRetryDelay = 250 * time.Millisecond

// The isrUpdater writes what this node's replicas propose to their partitions' records: the ISRs
// that it leads, and the state of its own replicas. It puts many partitions in one commit.
type isrUpdater struct {
	m      *Manager
	worker *worker.Coalescer
	retry  wheel.Timer

	mu         sync.Mutex
	pending    map[*Partition]struct{}
	backingOff bool // retry is pending
}

func newISRUpdater(m *Manager) *isrUpdater {
	u := &isrUpdater{m: m, pending: map[*Partition]struct{}{}}
	u.worker = worker.NewCoalescer(u.run)
	return u
}

// add has p asked, soon, whether its record should change.
func (u *isrUpdater) add(p *Partition) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.pending[p.recordSharers()[0]] = struct{}{}
	if !u.backingOff {
		u.worker.Wake()
	}
}

// Expire tries again.
func (u *isrUpdater) Expire() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.backingOff = false
	u.worker.Wake()
}

func (u *isrUpdater) run() {
	left, err := u.write(u.takePending())
	if err == nil || u.m.ctx.Err() != nil {
		return
	}
	u.m.warn("cannot change the in-sync replicas yet", "partitions", len(left), "cause", err)
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, p := range left {
		u.pending[p] = struct{}{}
	}
	u.backingOff = true
	u.m.Wheel.Start(&u.retry, isrRetryDelay, u)
}

// takePending lists the partitions topic by topic, so that each commit changes few topics: every
// node goes through all partitions of a topic that has changed. The topics come in random order,
// so nodes that write to the same records seldom conflict.
func (u *isrUpdater) takePending() (listed []*Partition) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.backingOff {
		return nil
	}
	byTopic := map[uuid.UUID][]*Partition{}
	for p := range u.pending {
		byTopic[p.topicID] = append(byTopic[p.topicID], p)
	}
	clear(u.pending)
	for _, partitions := range byTopic {
		slices.SortFunc(partitions, func(a, b *Partition) int { return cmp.Compare(a.Index, b.Index) })
		listed = append(listed, partitions...)
	}
	return listed
}

func (u *isrUpdater) write(partitions []*Partition) (left []*Partition, err error) {
	if len(partitions) == 0 {
		return nil, nil
	}
	err = u.m.Cluster.Update(u.m.ctx, func(edit *meta.Edit) error {
		// A change names the topic, the record, and the registrations of up to 64 replicas.
		keys := 2 + min(len(u.m.Cluster.Registrations()), meta.MaxTxnKeys/2)
		// A partition stays listed until a later plan finds nothing more to write for it.
		partitions = slices.DeleteFunc(partitions, func(p *Partition) bool { return !edit.FullFor(keys) && !u.plan(edit, p) })
		return nil
	})
	return partitions, err
}

func (u *isrUpdater) plan(edit *meta.Edit, p *Partition) (written bool) {
	m := u.m
	topic := m.Cluster.TopicByID(p.topicID)
	if topic == nil || !p.policy.ownsRecord || m.Cluster.Registration(m.nodeID).Incarnation != m.Incarnation {
		return false
	}
	proposal, epoch := u.propose(p.recordSharers())
	if proposal.ExtendLogs {
		m.upkeep.extender.add(p, epoch)
	}
	if proposal.Record == nil {
		return false
	}
	for _, id := range append(proposal.Added, m.nodeID) {
		edit.ExpectRegistration(id)
	}
	for _, id := range proposal.Regressed {
		edit.Then(func() {
			m.warn("a replica that restarted has lost records, and must catch up before it can lead",
				"partition", p.String(), "replica", id)
		})
	}
	edit.SetPartition(topic, p.Index, *proposal.Record)
	return true
}

// propose holds the locks of all the partitions that share a record, which nothing else does.
func (u *isrUpdater) propose(sharers []*Partition) (_ partition.Proposal, leaderEpoch int32) {
	logs := make([]partition.Log, len(sharers))
	for i, p := range sharers {
		p.mu.Lock()
		defer p.mu.Unlock()
		logs[i].State = &p.state
		if p.log != nil {
			logs[i].End, logs[i].LastEpoch = p.log.End().Offset, p.log.LastEpoch()
			if logs[i].LastEpoch < 0 {
				logs[i].LastEpoch = p.log.EpochAt(logs[i].End) // retention may have left the log no batch
			}
		}
	}
	return partition.Propose(logs, u.m.Cluster.Registration), logs[0].View().Record.LeaderEpoch
}

// close comes after the end of the Manager's context.
func (u *isrUpdater) close() {
	u.worker.Close()
	u.retry.Stop()
}
