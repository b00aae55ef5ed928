package node

import (
	"context"
	"path/filepath"

	"github.com/pawlmq/pawl/internal/schedule"
)

// scheduleDir, in the data directory, holds the indexes of scheduled records.
const scheduleDir = "schedule"

func (n *Node) schedule(context.Context) error {
	n.Schedules = schedule.Start(schedule.Config{
		Replicas: n.Replicas, Settings: n.Settings, Wheel: n.wheel, Logger: n.Logger,
		FS: n.cfg.FS, Dir: filepath.Join(n.cfg.DataDir, scheduleDir), WallClock: n.cfg.WallClock,
	})
	n.onStop(n.Schedules.Close)
	return nil
}
