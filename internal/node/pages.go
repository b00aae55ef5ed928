package node

import (
	"context"
	"time"

	"github.com/pawlmq/pawl/internal/web"
	"github.com/pawlmq/pawl/wheel"
)

// pages is the node's HTTP port. Its fields are nil if there is none.
type pages struct {
	web            *web.Server
	observeRequest func(key int16, took time.Duration, requestBytes, replyBytes int)
	observeSync    func(took time.Duration)
}

// newWheel returns the node's wheel.
func (n *Node) newWheel() *wheel.Wheel { return wheel.New() }

// openPages comes early, so that a node that recovers can say that it is not ready.
func (n *Node) openPages(context.Context) error {
	if n.cfg.HTTP != nil {
		n.web = web.Start(n.cfg.HTTP, n.Logger)
		n.stops = append(n.stops, n.web.Close)
	}
	return nil
}

func (n *Node) fillPages(context.Context) error {
	if n.web != nil {
		n.web.SetReady(true)
		n.onStop(func() { n.web.SetReady(false) })
	}
	return nil
}
