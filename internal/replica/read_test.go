package replica_test

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestNoAnswerHoldsOnlyEmptiedBatchesWhileALaterRecordCanBeRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 1, "log.cleaner.backoff.ms=100")
		// Compaction keeps the header of each producer's last batch. The record is in a later segment.
		c.CreateTopicOn("t", []int32{1}, "cleanup.policy=compact", "segment.ms=500", "delete.retention.ms=200",
			"min.cleanable.dirty.ratio=0", "retention.ms=-1")
		for producer, value := range [][]byte{[]byte("1"), []byte("2"), nil} {
			b := batch.Builder{ProducerID: int64(producer)}
			b.Add(time.Now().UnixMilli(), []byte("a"), value)
			want(t, "a produce", code(c.Client(1).Do(nodetest.ProduceRequest("t", 0, b.Build()))), nil)
			time.Sleep(time.Second)
		}
		c.Client(1).Produce("t", 0, "z")
		time.Sleep(3 * time.Second)
		want(t, "the records of the first stored batch", batch.Batch(stored(t, c, 1)).Count(), 0)

		for _, run := range []string{"that compacted", "after a restart"} {
			client := c.AtLeader("t", 0)
			for version := range int16(13) {
				for _, maxBytes := range []int32{70, 1 << 20} {
					for isolation := range int8(2) {
						req := nodetest.FetchRequest("t", 0)
						req.Version, req.IsolationLevel, req.Topics[0].Partitions[0].PartitionMaxBytes = version, isolation, maxBytes
						records := nodetest.Fetched(client.Do(req))[0].RecordBatches
						// A message of any format starts with its offset, as a batch does.
						what := fmt.Sprintf("in the run %s, the first offset for version %d within %d bytes", run, version, maxBytes)
						want(t, what, batch.Batch(records).BaseOffset(), 3)
					}
				}
			}
			c.Restart(1)
		}
	})
}
