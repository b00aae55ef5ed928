package controller

import (
	"context"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// raiseFeatureLevel brings the cluster to the highest level that every registered
// node supports, whether it is live or not.
func (c *Controller) raiseFeatureLevel(ctx context.Context) error {
	return c.cluster.Update(ctx, func(edit *meta.Edit) error {
		nodes, level := c.cluster.Nodes(), meta.SupportedLevel
		for _, node := range nodes {
			level = min(level, node.FeatureLevel)
		}
		if level <= c.cluster.FeatureLevel() {
			return nil
		}
		// The commit fails if one of these nodes has meanwhile registered with an older binary.
		for _, node := range nodes[:min(len(nodes), meta.MaxTxnKeys-1)] {
			edit.ExpectNode(node.ID)
		}
		edit.SetCluster(c.cluster.ID(), level)
		edit.Then(func() {
			c.logger.Info("raised the feature level, so older binaries are refused from now on", "level", level)
		})
		return nil
	})
}
