package schedule_test

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// Each replica is healed and opened again, beside the schedule's index of it.
func TestDamagedTailsOnAllReplicasLoseAndRepeatNoDelivery(t *testing.T) {
	for _, damaged := range []string{target, scheduleTopic} {
		onCluster(t, func(t *testing.T, c cluster) {
			for _, id := range c.IDs() {
				c.SetDiskHook(id, nodetest.WithoutRedo(nil)) // or a replay would undo the damage
			}
			var want []string
			for i, value := range strings.Split("abcdefghijkl", "") {
				c.leader().schedule(value, at(time.Now().Add(time.Duration(i/8)*time.Minute)))
				time.Sleep(10 * tick)
				want = append(want, value)
			}
			c.Kill(1, 2, 3)
			for _, id := range c.IDs() {
				logs := filepath.Join(nodetest.DataDir, "logs")
				entries, err := c.Disk(id).List(logs)
				must(t, err)
				for _, e := range entries {
					if strings.HasPrefix(e.Name, damaged+"-0.") {
						must(t, c.Disk(id).Corrupt(filepath.Join(logs, e.Name, "00000000000000000000.log"), 30+200*int64(id-1), 1))
					}
				}
			}
			c.Restart(1, 2, 3)
			c.AwaitInSync(target, 0, 1, 2, 3)
			c.leader().after(2*time.Minute, want...)
			if n := strings.Count(c.Log(), "replaced damaged records"); n != 3 {
				t.Errorf("%d replicas were healed", n)
			}
		})
	}
}
