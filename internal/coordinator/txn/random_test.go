package txn

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/replica"
)

// A modelTxn is a transaction as its producer and its partitions saw it.
type modelTxn struct {
	wantsCommit, closing bool // closing: the producer has begun to end it
	acknowledged         bool
	committed, aborted   int // of its writes
}

type modelClient struct {
	Producer
	txn *modelTxn
}

type modelWrite struct {
	who Identity
	to  Partition
	txn *modelTxn
}

// A simulation has clients that compete for two ids, lose answers and send late,
// while markers fail, the disk fills and the power goes.
type simulation struct {
	*world
	*rand.Rand
	clients []*modelClient
	late    []func()
	open    []modelWrite // that no marker has ended
	txns    []*modelTxn
	owners  map[int64]string
}

// answered makes the log durable, unless the answer is to be lost.
func (s *simulation) answered(err error) bool {
	if s.IntN(6) == 0 {
		return false
	}
	s.durable = len(s.batches)
	return err == nil
}

func (s *simulation) become(c *modelClient, who Identity) {
	if owner, taken := s.owners[who.ID]; taken && owner != c.TransactionalID || who.Epoch < 0 || who.Epoch > finalEpoch {
		panic(fmt.Sprintf("%s was given %v", c.TransactionalID, who))
	}
	c.Identity, c.txn, s.owners[who.ID] = who, &modelTxn{}, c.TransactionalID
	s.txns = append(s.txns, c.txn)
}

func (s *simulation) write(c modelClient) {
	to := Partition{"t", s.Int32N(3)}
	if s.answered(s.add(c.Producer, []Partition{to})) {
		s.open = append(s.open, modelWrite{c.Identity, to, c.txn})
	}
}

func (s *simulation) mark(m replica.Marker, to Partition) error {
	s.open = slices.DeleteFunc(s.open, func(w modelWrite) bool {
		switch {
		case w.to != to || w.who.ID != m.ProducerID:
			return false
		case m.ProducerEpoch < w.who.Epoch || m.Version2 && m.ProducerEpoch == w.who.Epoch:
			panic(fmt.Sprintf("%+v came after a write of %v", m, w.who))
		case m.Commit:
			w.txn.committed++
		default:
			w.txn.aborted++
		}
		return true
	})
	return nil
}

func (s *simulation) act(c *modelClient) {
	then := *c
	end := func() (Identity, error) { return s.end(then.Producer, then.txn.wantsCommit) }
	switch action := s.IntN(10); {
	case c.Identity == Nobody || action == 0:
		if s.IntN(3) == 0 {
			c.Identity = Nobody // it starts afresh
		}
		c.txn.closing = true
		who, err := s.identify(func() (Identity, error) { return s.initProducer(c.TransactionalID, 10_000, c.Identity) })
		if s.answered(err) {
			s.become(c, who)
		} else if verdict(err) == "PRODUCER_FENCED" {
			c.Identity = Nobody
		}
	case action < 6 && !c.txn.closing:
		s.write(then)
		if c.Version2 {
			s.late = append(s.late, func() { s.write(then) })
		}
	default:
		if !c.txn.closing {
			c.txn.closing, c.txn.wantsCommit = true, s.IntN(3) > 0
		}
		if who, err := s.identify(end); s.answered(err) {
			c.txn.acknowledged = true
			s.become(c, who)
		} else if err != nil && verdict(err) != "CONCURRENT_TRANSACTIONS" && s.IntN(2) == 0 {
			c.Identity = Nobody
		}
		if c.Version2 {
			s.late = append(s.late, func() { _, _ = s.identify(end) })
		}
	}
}

func (s *simulation) step() {
	switch action := s.IntN(40); {
	case action == 0:
		s.restart(s.durable+s.IntN(len(s.batches)-s.durable+1), time.Duration(s.IntN(3))*time.Second)
	case action == 1:
		s.full = s.IntN(4) == 0
	case action < 4:
		s.advance(time.Duration(s.IntN(5000)) * time.Millisecond)
	case action < 7 && len(s.late) > 0:
		s.late[max(0, len(s.late)-1-s.IntN(6))]()
	case action < 18:
		s.writeMarkers(func(m replica.Marker, to Partition) error {
			if s.IntN(10) == 0 {
				return kerr.NotLeaderForPartition
			}
			return s.mark(m, to)
		})
		s.advance(firstBackoff)
	default:
		s.act(s.clients[s.IntN(len(s.clients))])
	}
}

func (s *simulation) checkMemory() {
	replayed := s.replayed().entries
	if len(replayed) != len(s.entries) || len(s.alarms)+len(s.deliveries) != len(s.entries) {
		panic("the ids in the log, those in memory and those that await something differ in number")
	}
	for id, e := range s.entries {
		if !reflect.DeepEqual(e.txnRecord, replayed[id].txnRecord) {
			panic(fmt.Sprintf("memory has %+v, and the log %+v", e.txnRecord, replayed[id].txnRecord))
		}
	}
}

func TestRandomRunsEndEveryTransactionOneWay(t *testing.T) {
	var commits, aborts, producerIDs int
	for seed := range uint64(200) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			s := &simulation{world: newWorld(), Rand: rand.New(rand.NewPCG(seed, 0)), owners: map[int64]string{}}
			for _, id := range []string{"a", "a", "b"} {
				s.clients = append(s.clients, &modelClient{Producer{id, Nobody, seed%2 == 0}, &modelTxn{}})
				s.run([]string{"init", id, "-", "10s"})
				s.run([]string{"age", id, fmt.Sprint(finalEpoch - s.IntN(20))})
			}
			for i := range 400 {
				s.step()
				if i%20 == 0 {
					s.checkMemory()
				}
			}
			s.full = false
			for range 3 {
				s.advance(10 * time.Second)
				s.writeMarkers(s.mark)
			}
			s.advance(time.Hour)
			if len(s.open) > 0 || len(s.entries) > 0 {
				t.Errorf("the writes %v hang, and %d ids have not expired", s.open, len(s.entries))
			}
			for _, txn := range s.txns {
				if txn.committed > 0 && (txn.aborted > 0 || !txn.wantsCommit) || txn.aborted > 0 && txn.wantsCommit && txn.acknowledged {
					t.Errorf("a transaction ended as %+v", *txn)
				}
				commits, aborts = commits+min(txn.committed, 1), aborts+min(txn.aborted, 1)
			}
			producerIDs += len(s.owners)
		})
	}
	t.Logf("%d commits, %d aborts, %d producer ids", commits, aborts, producerIDs)
	if min(commits, aborts, producerIDs) < 500 {
		t.Error("the runs did too little to show anything")
	}
}
