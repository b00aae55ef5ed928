package node

import (
	"context"

	"github.com/pawlmq/pawl/internal/cluster/clock"
)

const clockFile = "pawl.clock"

// startClock comes before every part that stores a time.
func (n *Node) startClock(context.Context) (err error) {
	if n.cfg.FakeTime {
		n.Clock = clock.Trusted(nil)
		return nil
	}
	n.Clock, err = clock.Start(clock.Config{
		Wall: n.cfg.WallClock, FS: n.cfg.FS, Path: n.dir.file(clockFile),
		NodeID: n.self.ID, Cluster: n.Cluster, Peers: n.Peers, Wheel: n.wheel, Logger: n.Logger,
	})
	if err != nil {
		return n.dir.refusal(err)
	}
	n.onStop(n.Clock.Close)
	n.Clock.Listen(func(s clock.Status) { n.Controller.SetUnfit("clock", s.Disputed) })
	return nil
}

// scheduleClock returns the clock by which scheduled records fall due.
func (n *Node) scheduleClock() *clock.Clock {
	if n.cfg.FakeTime {
		return clock.Trusted(n.cfg.WallClock)
	}
	return n.Clock
}
