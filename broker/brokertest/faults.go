package brokertest

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/peer"
	"github.com/pawlmq/pawl/internal/protocol/api"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// A Fault says which of the clients' requests go wrong, and how. Of the fields that
// choose requests, one that is left zero matches any.
type Fault struct {
	// Request is the type's name in Kafka's protocol guide, such as "Produce".
	Request  string
	Node     int32
	ClientID string
	// Topic matches a request that names it, and the fault is then the whole request's.
	Topic string
	// Times is how many requests it strikes; if zero, all until it is removed.
	Times int

	// Delay holds the request back, and so those behind it on its connection. It is
	// then served, unless one of the next two is set.
	Delay time.Duration
	// Code is the Kafka error that it is answered with, for each of its parts. It has
	// no other effect.
	Code int16
	// LoseAnswer serves it, but closes the connection in place of the answer.
	LoseAnswer bool
}

// An Injection is a Fault that is in force. Its methods are safe for concurrent use.
type Injection struct {
	fault   Fault
	key     int16 // -1 for any
	hits    atomic.Int64
	removed atomic.Bool
}

// Hits returns how many requests the Fault has struck.
func (i *Injection) Hits() int { return int(i.hits.Load()) }

// Remove has the Fault strike no more.
func (i *Injection) Remove() { i.removed.Store(true) }

// Inject puts a Fault in force. If several match a request, the oldest strikes.
// What the nodes ask of each other is never struck: use [Cluster.Cut] for that.
func (c *Cluster) Inject(f Fault) *Injection {
	c.t.Helper()
	i := &Injection{fault: f, key: keyOf(f.Request)}
	switch {
	case f.Request != "" && i.key < 0:
		c.t.Fatalf("brokertest: Kafka has no request named %q", f.Request)
	case f.Delay < 0 || f.Times < 0 || f.Code != 0 && f.LoseAnswer || f.Delay == 0 && f.Code == 0 && !f.LoseAnswer:
		c.t.Fatalf("brokertest: a Fault needs a Delay, or one of Code and LoseAnswer, and nothing negative: %+v", f)
	case f.Node != 0:
		c.checkNode(f.Node)
	}
	c.faults.mu.Lock()
	defer c.faults.mu.Unlock()
	c.faults.inForce = append(c.faults.inForce, i)
	return i
}

type faults struct {
	closed chan struct{} // when the test ends

	mu      sync.Mutex
	inForce []*Injection
}

// An interceptor stands in front of one node's requests.
type interceptor struct {
	wire.Handler
	faults *faults
	node   int32
}

var errInjected = errors.New("the test injected a fault")

func (in *interceptor) Serve(call *wire.Request) error {
	fault, req := in.choose(call)
	if fault.Delay > 0 {
		timer := time.NewTimer(fault.Delay)
		defer timer.Stop()
		select {
		case <-timer.C:
		case <-call.Context().Done():
			return errInjected
		case <-in.faults.closed:
			return errInjected
		}
	}
	if fault.Code != 0 {
		if produce, ok := req.(*kmsg.ProduceRequest); ok && produce.Acks == 0 {
			return errInjected // it takes no response, so the connection is closed
		}
		in.parts().Refuse(call, req, errcode.Errorf(&kerr.Error{Code: fault.Code}, "%w", errInjected))
		return nil
	}
	err := in.Handler.Serve(call)
	if fault.LoseAnswer {
		call.HangUp()
	}
	return err
}

// choose returns the Fault that strikes a request, if any, and the request decoded.
func (in *interceptor) choose(call *wire.Request) (Fault, kmsg.Request) {
	all := in.faults
	all.mu.Lock()
	defer all.mu.Unlock()
	all.inForce = slices.DeleteFunc(all.inForce, func(i *Injection) bool { return i.removed.Load() })
	var req kmsg.Request
	for _, i := range all.inForce {
		f := i.fault
		if call.ClientID == peer.ClientID || i.key >= 0 && i.key != call.Key ||
			f.Node != 0 && f.Node != in.node || f.ClientID != "" && f.ClientID != call.ClientID {
			continue
		}
		if req == nil {
			req = kmsg.RequestForKey(call.Key)
			req.SetVersion(call.Version)
			if call.Version > req.MaxVersion() || req.ReadFrom(call.Body) != nil {
				break // the node knows what to say to it
			}
		}
		if fetch, ok := req.(*kmsg.FetchRequest); ok && fetch.SessionEpoch > 0 && (f.Code != 0 || f.Topic != "") {
			// It does not list its partitions. Without its session, the next will.
			return Fault{Code: kerr.FetchSessionIDNotFound.Code}, req
		}
		if f.Topic != "" && !names(req, f.Topic, in.parts().Cluster.Topic(f.Topic)) {
			continue
		}
		if int(i.hits.Add(1)) == f.Times {
			i.Remove()
		}
		return f, req
	}
	return Fault{}, nil
}

func (in *interceptor) parts() *api.Handler { return in.Handler.(*api.Handler) }
