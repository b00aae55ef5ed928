// Package api answers Kafka requests. Each request type has one file, which
// decodes it, calls the layer that owns its rules and encodes the answer, and one
// line in routes.go. It may import wire and the layers that it calls, but not
// node, web or metrics.
package api

import (
	"log/slog"
	"sync"

	"github.com/pawlmq/pawl/internal/clock"
	"github.com/pawlmq/pawl/internal/controller"
	"github.com/pawlmq/pawl/internal/group"
	"github.com/pawlmq/pawl/internal/meta"
	"github.com/pawlmq/pawl/internal/peer"
	"github.com/pawlmq/pawl/internal/quota"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/schedule"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/txn"
)

// A Handler serves one node's requests.
type Handler struct {
	Cluster    *meta.Cluster
	Controller *controller.Controller
	Replicas   *replica.Manager
	Groups     *group.Coordinator
	Txns       *txn.Coordinator
	Schedules  *schedule.Scheduler
	Quotas     *quota.Limiter
	Clock      *clock.Clock
	Peers      *peer.Pool
	Settings   *settings.Set
	DataDir    string
	Logger     *slog.Logger

	ceilingWarning sync.Once
}
