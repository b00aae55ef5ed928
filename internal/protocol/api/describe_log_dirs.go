package api

import (
	"cmp"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/replica"
)

func (h *Handler) describeLogDirs(call *wire.Request, req *kmsg.DescribeLogDirsRequest, resp *kmsg.DescribeLogDirsResponse) error {
	// Every log is listed before those that were asked for are picked.
	if err := h.reserveAllPartitions(call); err != nil {
		return err
	}
	resp.Dirs = []kmsg.DescribeLogDirsResponseDir{kmsg.NewDescribeLogDirsResponseDir()}
	dir := &resp.Dirs[0]
	dir.Dir = h.DataDir
	logs, totalBytes, usableBytes, err := h.Replicas.Usage()
	if err != nil {
		dir.ErrorCode = kerr.KafkaStorageError.Code
		return nil //nolint:nilerr // the answer carries it
	}
	dir.TotalBytes, dir.UsableBytes = totalBytes, usableBytes

	slices.SortFunc(logs, compareLogs)
	// A null list asks for everything, and an empty one for nothing.
	if req.Topics != nil {
		logs = logsAskedFor(logs, req.Topics)
	}
	for i, log := range logs {
		if i == 0 || log.Topic != logs[i-1].Topic {
			dir.Topics = append(dir.Topics, kmsg.DescribeLogDirsResponseDirTopic{Topic: log.Topic})
		}
		topic := &dir.Topics[len(dir.Topics)-1]
		topic.Partitions = append(topic.Partitions, kmsg.DescribeLogDirsResponseDirTopicPartition{
			Partition: log.Partition, Size: log.SizeBytes,
		})
	}
	return nil
}

func compareLogs(a, b replica.LogUsage) int {
	return cmp.Or(cmp.Compare(a.Topic, b.Topic), cmp.Compare(a.Partition, b.Partition))
}

// logsAskedFor returns those of the sorted logs that topics lists.
func logsAskedFor(logs []replica.LogUsage, topics []kmsg.DescribeLogDirsRequestTopic) (kept []replica.LogUsage) {
	asked := make([]bool, len(logs))
	for _, topic := range topics {
		for _, partition := range topic.Partitions {
			if i, ok := slices.BinarySearchFunc(logs, replica.LogUsage{Topic: topic.Topic, Partition: partition}, compareLogs); ok {
				asked[i] = true
			}
		}
	}
	for i, log := range logs {
		if asked[i] {
			kept = append(kept, log)
		}
	}
	return kept
}

func amendLogDirsRefusal(r *refusal, resp *kmsg.DescribeLogDirsResponse) {
	resp.Dirs = []kmsg.DescribeLogDirsResponseDir{{ErrorCode: resp.ErrorCode, Dir: r.DataDir}}
}
