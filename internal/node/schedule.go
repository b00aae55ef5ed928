package node

import (
	"context"

	"github.com/pawlmq/pawl/internal/schedule"
)

func (n *Node) schedule(context.Context) error {
	n.Schedules = &schedule.Scheduler{}
	return nil
}
