package replica

import (
	"errors"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
)

// An answered is a copy, and what the leader sent for it.
type answered struct {
	*replicaCopy
	answer *kmsg.FetchResponseTopicPartition
	afresh string
}

// apply stores a leader's answer. After an error the session must be restarted.
func (s *fetchPlan) apply(resp *kmsg.FetchResponse) error {
	if err := kerr.ErrorForCode(resp.ErrorCode); err != nil {
		return err
	}
	var small, slow []answered
	for _, topic := range resp.Topics {
		for i := range topic.Partitions {
			answer := &topic.Partitions[i]
			c := s.copies[PartitionRef{TopicID: topic.TopicID, Index: answer.Partition}]
			if c == nil || !c.inSession {
				continue
			}
			a := answered{replicaCopy: c, answer: answer, afresh: c.whyAfresh(answer)}
			switch plain := a.afresh == "" && !c.needsCut(answer); {
			case plain && !c.needsSync(answer):
				a.copy()
				s.settle(c, answer)
			case plain && answer.ErrorCode == 0 && len(answer.RecordBatches) <= commitlog.MaxSharedBytes:
				small = append(small, a)
			default:
				slow = append(slow, a)
			}
		}
	}
	var jobs []func()
	if len(small) > 0 {
		jobs = append(jobs, func() {
			for sharers := range slices.Chunk(small, s.m.commits.MaxLogs()) {
				s.m.copyTogether(sharers)
			}
		})
	}
	for _, a := range slow {
		jobs = append(jobs, a.copy)
	}
	together(jobs, func(job func()) { job() })
	for _, a := range append(small, slow...) {
		s.settle(a.replicaCopy, a.answer)
	}
	if s.sessionID, s.sessionEpoch = resp.SessionID, nextEpoch(s.sessionEpoch); s.sessionID == 0 {
		s.restart()
	}
	return nil
}

func (a answered) copy() { a.err = a.copyAnswer(a.in, a.answer, a.afresh) }

// copyTogether stores answers of plain records, with one fsync between them if it can.
func (m *Manager) copyTogether(answers []answered) {
	appended, logs := make([]answered, 0, len(answers)), make([]*commitlog.Log, 0, len(answers))
	for _, a := range answers {
		if a.err = a.appendAnswer(a.in, a.answer); a.err == nil {
			appended, logs = append(appended, a), append(logs, a.log)
		}
	}
	m.commits.SyncAll(logs, func(i int, err error) {
		a := appended[i]
		if a.err = a.noteSync(err); a.err == nil {
			a.err = a.copyOffsets(a.in, a.answer.HighWatermark, a.answer.LogStartOffset)
		}
	})
}

var errStuck = errors.New("the leader's answer left the log as it was")

func (s *fetchPlan) settle(c *replicaCopy, answer *kmsg.FetchResponseTopicPartition) {
	moved := c.log.StartOffset() != c.start || c.log.End().Offset != c.end
	if c.err == nil && !moved && (answer.ErrorCode != 0 || answer.DivergingEpoch.EndOffset >= 0 || len(answer.RecordBatches) > 0) {
		c.err = errStuck // asking again at once would spin
	}
	if c.err != nil {
		s.fail(c)
	} else if c.backoff = 0; moved {
		s.changed[c] = struct{}{}
	}
}

func (s *fetchPlan) fail(c *replicaCopy) {
	s.forget(c)
	c.backoff = nextBackoff(c.backoff)
	c.retryAt, s.changed[c] = time.Now().Add(c.backoff), struct{}{}
	switch errcode.Of(c.err) {
	case kerr.NotLeaderForPartition.Code, kerr.FencedLeaderEpoch.Code, kerr.UnknownLeaderEpoch.Code,
		kerr.UnknownTopicID.Code, kerr.UnknownTopicOrPartition.Code, kerr.InconsistentTopicID.Code:
		// One of the two nodes has yet to see a change to the metadata.
	default:
		if !errors.Is(c.err, errMovedOn) && !errors.Is(c.err, errAwaitsStamp) && !errors.Is(c.err, errAhead) && !c.log.Failed() {
			s.m.complain("cannot copy a partition from its leader", "partition", c.String(), "cause", c.err)
		}
	}
}
