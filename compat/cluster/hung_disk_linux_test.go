package cluster

import (
	"bufio"
	"fmt"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// freezeDisk makes every write to the node's file system hang. The shell unfreezes the file system when its
// input ends, which also happens if this process is killed.
func (n *node) freezeDisk() (thaw func()) {
	cmd := exec.Command("sh", "-c",
		`fsfreeze --freeze "$0" && echo frozen && { read -r _; fsfreeze --unfreeze "$0"; }`, filepath.Dir(n.data))
	input, err := cmd.StdinPipe()
	must(n.t, err)
	output, err := cmd.StdoutPipe()
	must(n.t, err)
	must(n.t, cmd.Start())
	thaw = sync.OnceFunc(func() {
		must(n.t, input.Close())
		must(n.t, cmd.Wait())
	})
	n.t.Cleanup(thaw)
	_, err = bufio.NewReader(output).ReadString('\n')
	must(n.t, err)
	return thaw
}

// Each node's disk hangs once, so the test covers a hung controller and a hung etcd leader.
func TestALeaderWhoseDiskHangsIsReplaced(t *testing.T) {
	onSmallDisks(t, []string{"xfs"}, func(t *testing.T, c cluster) {
		c.start()
		for i, n := range c {
			others := cluster{c[(i+1)%3], c[(i+2)%3]}
			topic := fmt.Sprint("t", n.id)
			c.createTopic(topic, []int32{int32(n.id), int32(others[0].id), int32(others[1].id)})
			c.produce(topic, 0, "a")
			c.awaitHealthy()

			k := others.connect(kgo.ProduceRequestTimeout(2*time.Second), kgo.RequestTimeoutOverhead(2*time.Second))
			must(t, k.ProduceSync(k.ctx, &kgo.Record{Topic: topic, Value: []byte("b")}).FirstErr())
			thaw, began := n.freezeDisk(), time.Now()
			k.Produce(k.ctx, &kgo.Record{Topic: topic, Value: []byte("c")}, nil)
			others.awaitMetadata("another leader", func(resp *kmsg.MetadataResponse) bool {
				for _, found := range resp.Topics {
					if *found.Topic == topic {
						leader := int(found.Partitions[0].Leader)
						return leader > 0 && leader != n.id
					}
				}
				return false
			})
			t.Logf("node %d was replaced after %v", n.id, time.Since(began).Round(100*time.Millisecond))
			must(t, k.Flush(k.ctx))
			others.produce(topic, 0, "d")

			thaw()
			c.awaitHealthy()
			c.wantValues(topic, 0, "a", "b", "c", "d")
		}
		c.kill()
	})
}
