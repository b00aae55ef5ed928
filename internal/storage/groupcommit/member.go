package groupcommit

import (
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// A Member is a log that is synced in the background.
type Member struct {
	committer *Committer
	log       *commitlog.Log
	synced    func(error)
	// requests is 0 while the log is idle, 1 while a sync that covers every request is
	// queued or running, and more if that sync may miss an append.
	requests atomic.Int64
}

// Join returns the Member for a log. A worker calls synced after each sync, never twice at once.
func (c *Committer) Join(log *commitlog.Log, synced func(error)) *Member {
	return &Member{committer: c, log: log, synced: synced}
}

// Request has all that was appended so far made durable, without blocking. The requests
// that arrive during one sync share the next.
func (m *Member) Request() {
	if m.requests.Add(1) == 1 {
		m.committer.enqueue(m)
	}
}

// begin notes that the sync which is about to start covers every request so far.
func (m *Member) begin() { m.requests.Store(1) }

// finish reports the result, and queues another sync if a request has arrived since begin.
func (m *Member) finish(err error) {
	m.synced(err)
	if !m.requests.CompareAndSwap(1, 0) {
		// Going to the back of the queue keeps a busy log from owning a worker.
		m.committer.enqueue(m)
	}
}

func (m *Member) syncAlone() {
	m.begin()
	m.finish(m.committer.Sync(m.log))
}

// A queue gathers the members that could share an fsync. A round takes them from it.
type queue struct {
	mu      sync.Mutex
	members []*Member
	inRound bool // a round is submitted, or has yet to finish with the disk
}

func (c *Committer) enqueue(m *Member) {
	if !m.log.CanShareSync() {
		c.cfg.Workers.Submit(m.syncAlone)
		return
	}
	q := &c.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	q.members = append(q.members, m)
	if !q.inRound {
		q.inRound = true
		c.cfg.Workers.Submit(c.runRound)
	}
}

// runRound syncs the queued logs together. Those that cannot share are synced in parallel.
func (c *Committer) runRound() {
	runtime.Gosched() // lets the produces that have already arrived join this round
	members := c.queue.take()
	logs := make([]*commitlog.Log, len(members))
	for i, m := range members {
		m.begin()
		logs[i] = m.log
	}
	shared := c.share(logs)
	c.startNextRound() // it can use the disk while this round answers its produces

	for i, m := range members {
		if shared[i] {
			m.finish(nil)
		} else {
			c.cfg.Workers.Submit(m.syncAlone)
		}
	}
}

func (q *queue) take() (members []*Member) {
	q.mu.Lock()
	defer q.mu.Unlock()
	members, q.members = q.members, nil
	return members
}

func (c *Committer) startNextRound() {
	q := &c.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	q.inRound = len(q.members) > 0
	if q.inRound {
		c.cfg.Workers.Submit(c.runRound)
	}
}
