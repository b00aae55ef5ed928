package node

import (
	"context"
	"slices"
	"time"

	"github.com/pawlmq/pawl/internal/monitor/metrics"
	"github.com/pawlmq/pawl/internal/monitor/status"
	"github.com/pawlmq/pawl/internal/monitor/web"
	"github.com/pawlmq/pawl/wheel"
)

// httpPort is the node's HTTP port. Its fields are nil if there is none, and then
// nothing is measured.
type httpPort struct {
	web            *web.Server
	metrics        *metrics.Set
	observeRequest func(key int16, took time.Duration, requestBytes, replyBytes int)
	observeSync    func(took time.Duration)
}

// newWheel returns the node's wheel. It creates the metrics too, since the wheel reports to them.
func (n *Node) newWheel() *wheel.Wheel {
	slots := wheel.Slots(status.LevelSlots)
	if n.cfg.HTTP == nil {
		return wheel.New(slots)
	}
	n.metrics = metrics.New()
	n.observeRequest, n.observeSync = n.metrics.ObserveRequest, n.metrics.ObserveSync
	return wheel.New(slots, wheel.Lateness(n.metrics.ObserveLateness))
}

// openHTTP comes early, so that a node that is recovering its logs can say that it is not ready.
func (n *Node) openHTTP(context.Context) error {
	if n.cfg.HTTP == nil {
		return nil
	}
	cfg := web.Config{Listener: n.cfg.HTTP, TLS: n.guard.HTTPTLS(), Metrics: n.metrics, Profiling: n.cfg.Profiling, Logger: n.Logger}
	if n.guard.On() {
		cfg.Admit = n.guard.AdmitHTTP
	}
	n.web = web.Start(cfg)
	n.stops = append(n.stops, n.web.Close)
	return nil
}

func (n *Node) showStatus(context.Context) error {
	if n.web == nil {
		return nil
	}
	n.show(status.New(status.Config{
		ID: n.self.ID, Incarnation: n.self.Incarnation, Cluster: n.Cluster,
		Controller: n.Controller, Settings: n.Settings, Replicas: n.Replicas,
		Groups: n.Groups, Schedules: n.Schedules, Peers: n.Peers, Wheel: n.wheel, Traffic: n.metrics.Traffic, Clock: n.Clock,
		Purgatories: slices.Concat(n.Replicas.Waiting(), n.Groups.Waiting(), n.Txns.Waiting(), n.Schedules.Waiting()),
	}))
	n.onStop(func() { n.show(nil) })
	return nil
}

func (n *Node) show(s *status.Reader) {
	n.metrics.Show(s)
	n.web.Show(s)
}
