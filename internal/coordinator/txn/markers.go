package txn

import (
	"cmp"
	"slices"
	"sync"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica"
)

// writeMarkers sends a marker to the partitions' leaders, all at once. A partition's result is
// nil once the marker is durable there, or if the partition no longer exists.
func (c *Coordinator) writeMarkers(marker replica.Marker, to []Partition) []error {
	results, refreshed := c.sendToLeaders(marker, to), false
	for i, p := range to {
		if results[i] == nil || c.metadataOf(p) != nil {
			continue
		}
		// The partition may be so new that this node has yet to hear of it.
		if !refreshed && c.cfg.Cluster.Refresh(c.ctx) != nil {
			break
		}
		refreshed = true
		if c.metadataOf(p) == nil {
			results[i] = nil
		}
	}
	return results
}

// metadataOf returns nil if there is no such partition.
func (c *Coordinator) metadataOf(p Partition) *meta.Partition {
	if topic := c.cfg.Cluster.Topic(p.Topic); topic != nil && int(p.Index) < len(topic.Partitions) {
		return &topic.Partitions[p.Index]
	}
	return nil
}

func (c *Coordinator) sendToLeaders(marker replica.Marker, to []Partition) []error {
	self, byLeader := c.cfg.Settings.Broker().NodeID, map[int32][]int{} // indexes into to
	for i, p := range to {
		leader := self // this node refuses a partition that has no leader
		if known := c.metadataOf(p); known != nil && known.Leader != meta.NoLeader {
			leader = known.Leader
		}
		byLeader[leader] = append(byLeader[leader], i)
	}
	if len(byLeader[self]) == len(to) {
		return c.AppendMarkers(marker, to)
	}
	results := make([]error, len(to))
	var sending sync.WaitGroup
	for leader, indexes := range byLeader {
		sending.Go(func() {
			partitions := make([]Partition, len(indexes))
			for i, index := range indexes {
				partitions[i] = to[index]
			}
			for i, err := range c.sendToLeader(leader, marker, partitions) {
				results[indexes[i]] = err
			}
		})
	}
	sending.Wait()
	return results
}

func (c *Coordinator) sendToLeader(node int32, marker replica.Marker, to []Partition) []error {
	if node == c.cfg.Settings.Broker().NodeID {
		return c.AppendMarkers(marker, to)
	}
	sent := kmsg.WriteTxnMarkersRequestMarker{
		ProducerID: marker.ProducerID, ProducerEpoch: marker.ProducerEpoch,
		Committed: marker.Commit, CoordinatorEpoch: marker.CoordinatorEpoch,
	}
	if marker.Version2 {
		sent.TransactionVersion = 2
	}
	for _, topic := range byTopic(to) {
		sent.Topics = append(sent.Topics, kmsg.WriteTxnMarkersRequestMarkerTopic(topic))
	}
	req := &kmsg.WriteTxnMarkersRequest{Version: 2, Markers: []kmsg.WriteTxnMarkersRequestMarker{sent}}
	resp, err := c.cfg.Peers.Do(c.ctx, node, req)
	if err != nil {
		return slices.Repeat([]error{errcode.Errorf(kerr.NetworkException, "%w", err)}, len(to))
	}
	codes := map[Partition]int16{}
	for _, answer := range resp.(*kmsg.WriteTxnMarkersResponse).Markers {
		for _, topic := range answer.Topics {
			for _, p := range topic.Partitions {
				codes[Partition{topic.Topic, p.Partition}] = p.ErrorCode
			}
		}
	}
	return resultsFrom(node, to, codes, kerr.NetworkException)
}

// resultsFrom turns another node's codes into errors. A partition that it left out gets ifMissing.
func resultsFrom(node int32, partitions []Partition, codes map[Partition]int16, ifMissing *kerr.Error) []error {
	results := make([]error, len(partitions))
	for i, p := range partitions {
		if code, ok := codes[p]; ok {
			results[i] = kerr.ErrorForCode(code)
		} else {
			results[i] = errcode.Errorf(ifMissing, "node %d gave no answer for the partition", node)
		}
	}
	return results
}

// AppendMarkers appends a marker to partitions that this node leads, for its own coordinator
// or another node's. It returns each partition's result once that is durable.
func (c *Coordinator) AppendMarkers(marker replica.Marker, to []Partition) []error {
	var (
		results   = make([]error, len(to))
		writes    = make([]replica.Write, len(to))
		ofOffsets []int
		pending   sync.WaitGroup
	)
	for i, p := range to {
		switch partition, err := c.cfg.Replicas.Topic(p.Topic).Partition(p.Index); {
		case err != nil:
			results[i] = err
		case p.Topic == meta.OffsetsTopic:
			ofOffsets = append(ofOffsets, i)
		default:
			writes[i] = partition.AppendMarker(marker)
		}
	}
	pending.Add(1 + len(ofOffsets))
	c.cfg.Replicas.AwaitWrites(writes, 0, pending.Done)
	for _, i := range ofOffsets { // last, since a group coordinator may still be loading
		c.cfg.Groups.EndTxn(to[i].Index, marker, func(err error) {
			results[i] = err
			pending.Done()
		})
	}
	pending.Wait()
	for i := range results {
		results[i] = cmp.Or(results[i], writes[i].Err)
	}
	return results
}
