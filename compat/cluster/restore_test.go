package cluster

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

func TestANodeFromAnOlderCopyMakesNoOtherLoseARecord(t *testing.T) {
	for name, restored := range map[string]string{"the whole directory": ".", "only its logs": "logs"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const partitions, rounds = 12, 10
			c := newCluster(t).start()
			var replicas [][]int32
			for p := range int32(partitions) {
				replicas = append(replicas, []int32{1 + p%3, 1 + (p+1+p/3%2)%3, 1 + (p+2-p/3%2)%3})
			}
			c.createTopic("t", replicas...)
			var want []string
			k := c.connect()
			write := func() {
				for range rounds {
					want = append(want, fmt.Sprint(len(want)))
					var records []*kgo.Record
					for p := range int32(partitions) {
						records = append(records, &kgo.Record{Topic: "t", Partition: p, Value: []byte(want[len(want)-1])})
					}
					must(t, k.ProduceSync(k.ctx, records...).FirstErr())
				}
			}

			write()
			// A frozen process's files are what a snapshot of its disk would hold.
			path, backup := filepath.Join(c[0].data, restored), filepath.Join(t.TempDir(), "backup")
			must(t, c[0].process.Signal(syscall.SIGSTOP))
			must(t, os.CopyFS(backup, os.DirFS(path)))
			must(t, c[0].process.Signal(syscall.SIGCONT))
			c.createTopic("newer", []int32{1, 2, 3})
			c.produce("newer", 0, "a")
			write()

			c[:2].kill()
			must(t, os.RemoveAll(path))
			must(t, os.Rename(backup, path))
			c[0].launch()
			time.Sleep(10 * time.Second) // longer than any lease
			c[1].launch()
			c[:2].awaitReady()

			c.awaitHealthy()
			for p := range int32(partitions) {
				c.wantValues("t", p, want...)
			}
			c.wantValues("newer", 0, "a")
			// Node 1 has recovered all the records too.
			c[2].stop()
			for p := range int32(partitions) {
				c[:2].wantValues("t", p, want...)
			}
		})
	}
}
