// Package api answers Kafka requests. Each request type has one file, which
// decodes it, calls the layer that owns its rules and encodes the answer, and one
// row in request_types.go. It may import wire and the layers that it calls, but not
// node, monitor/web or monitor/metrics.
package api

import (
	"log/slog"
	"sync"

	"github.com/pawlmq/pawl/internal/cluster/clock"
	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/peer"
	"github.com/pawlmq/pawl/internal/coordinator/group"
	"github.com/pawlmq/pawl/internal/coordinator/txn"
	"github.com/pawlmq/pawl/internal/protocol/quota"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/schedule"
	"github.com/pawlmq/pawl/internal/settings"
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
