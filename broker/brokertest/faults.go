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

// A Fault says which of the clients' requests go wrong, and how. Its first four fields choose the
// requests, and one that is left zero matches every request.
type Fault struct {
	// Request is the type's name in Kafka's protocol guide, such as "Produce".
	Request  string
	Node     int32
	ClientID string
	// Topic matches a request that names this topic. The fault then applies to the whole request.
	Topic string
	// Times is how many requests the Fault affects. Zero means all, until the Fault is removed.
	Times int

	// Delay holds the request back, and with it the later requests on its connection. The request
	// is then served, unless Code or LoseAnswer is set.
	Delay time.Duration
	// Code is the Kafka error that the request is answered with, for each of its parts. The request
	// is not carried out.
	Code int16
	// LoseAnswer carries the request out, but closes the connection instead of answering.
	LoseAnswer bool
}

// An Injection is a Fault that is in force. Its methods are safe for concurrent use.
type Injection struct {
	fault   Fault
	key     int16 // -1 for any
	hits    atomic.Int64
	removed atomic.Bool
}

// Hits returns how many requests the Fault has affected.
func (i *Injection) Hits() int { return int(i.hits.Load()) }

// Remove ends the Fault.
func (i *Injection) Remove() { i.removed.Store(true) }

// Inject puts a Fault in force. If several match a request, the oldest applies.
// Requests between nodes are never affected: use [Cluster.Cut] for those.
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
			return errInjected // the request takes no response, so the connection is closed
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

// choose returns the Fault that applies to a request, if any, and the request decoded.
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
				break // the node answers a malformed request itself
			}
		}
		if fetch, ok := req.(*kmsg.FetchRequest); ok && fetch.SessionEpoch > 0 && (f.Code != 0 || f.Topic != "") {
			// An incremental fetch does not list its partitions. Once its session is lost, the next fetch will.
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
