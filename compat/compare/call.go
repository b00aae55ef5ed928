package compare

import (
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/compat/internal/rawconn"
)

// A call is a request that the brokers may park. It is sent to each broker on a new connection.
type call struct {
	kind    *kind
	request kmsg.Request
	brokers [2]*brokerCall // Kafka's, then Pawl's
}

type brokerCall struct {
	peer   *peer
	hangUp func()
	done   chan struct{}
	answer kmsg.Response
	err    error
}

func (e *episode) start(kind *kind, request kmsg.Request) *call {
	return &call{kind, request, [2]*brokerCall{e.kafka.start(request), e.pawl.start(e.world.ids.forPawl(request))}}
}

func (p *peer) start(request kmsg.Request) *brokerCall {
	s := &brokerCall{peer: p, hangUp: func() {}, done: make(chan struct{})}
	conn, err := rawconn.Dial(p.addr)
	s.err = err
	if err != nil {
		close(s.done)
		return s
	}
	s.hangUp = func() { _ = conn.Close() } // its answer is no longer wanted
	if s.err = conn.Send(request); s.err == nil {
		s.err = conn.SetDeadline(time.Time{}) // collect has its own timeout
	}
	go func() {
		defer close(s.done)
		defer s.hangUp()
		if s.err == nil {
			s.answer, s.err = conn.Receive(request)
		}
	}()
	return s
}

func (s *brokerCall) answered(within time.Duration) bool {
	select {
	case <-s.done:
		return true
	case <-time.After(within):
		return false
	}
}

func (c *call) hangUp() {
	for _, s := range c.brokers {
		s.hangUp()
		<-s.done
	}
}

// collect waits for the calls' answers, and compares them.
func (e *episode) collect(calls ...*call) error {
	for _, c := range calls {
		defer c.hangUp()
	}
	for _, c := range calls {
		for _, s := range c.brokers {
			if !s.answered(patience) {
				return fmt.Errorf("step %d: %s has not answered %s", e.step, s.peer.name, describe(c.request))
			}
			if s.err != nil && !errors.Is(s.err, rawconn.ErrClosed) {
				return fmt.Errorf("asking %s %s: %w", s.peer.name, describe(c.request), s.err)
			}
		}
		x := &exchange{request: c.request, kafka: c.brokers[0].answer, pawl: c.brokers[1].answer}
		e.receive(c.kind, x)
		e.show(x)
		if e.judge(c.kind, x) {
			e.cover(e.world, x)
		}
	}
	return nil
}
