package api

import (
	"math"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// A route is one request type: its versions, its largest frame and its server.
type route struct {
	key      kmsg.Key
	min, max int16
	maxBytes int
	serve    serveFunc
}

const (
	kib = 1 << 10
	mib = 1 << 20
)

var routes = []route{
	{kmsg.Produce, 0, 13, math.MaxInt32, (*Handler).produce}, // socket.request.max.bytes is its limit
	{kmsg.Fetch, 0, 18, 16 * mib, (*Handler).fetch},
	{kmsg.ListOffsets, 0, 11, 4 * mib, answer((*Handler).listOffsets)},
	{kmsg.Metadata, 0, 13, 4 * mib, answer((*Handler).metadata)},
	{kmsg.ApiVersions, 0, maxAPIVersionsVersion, 64 * kib, (*Handler).serveAPIVersions},
	{kmsg.DeleteRecords, 0, 2, 2 * mib, answerLater((*Handler).deleteRecords)},
	{kmsg.InitProducerID, 0, 5, 128 * kib, answer((*Handler).initProducerID)},
	{kmsg.OffsetForLeaderEpoch, 0, 4, 2 * mib, answer((*Handler).offsetForLeaderEpoch)},
	{kmsg.DescribeProducers, 0, 0, 1 * mib, answer((*Handler).describeProducers)},

	{kmsg.AddPartitionsToTxn, 0, 5, 1 * mib, answer((*Handler).addPartitionsToTxn)},
	{kmsg.AddOffsetsToTxn, 0, 4, 128 * kib, answer((*Handler).addOffsetsToTxn)},
	{kmsg.TxnOffsetCommit, 0, 6, 2 * mib, answerLater((*Handler).txnOffsetCommit)},
	{kmsg.EndTxn, 0, 5, 128 * kib, answer((*Handler).endTxn)},
	{kmsg.WriteTxnMarkers, 0, 2, 1 * mib, answer((*Handler).writeTxnMarkers)},
	{kmsg.DescribeTransactions, 0, 0, 1 * mib, answerLater((*Handler).describeTransactions)},
	{kmsg.ListTransactions, 0, 2, 1 * mib, answer((*Handler).listTransactions)},

	{kmsg.CreateTopics, 0, 7, 1 * mib, answer((*Handler).createTopics)},
	{kmsg.DeleteTopics, 0, 6, 1 * mib, answer((*Handler).deleteTopics)},
	{kmsg.CreatePartitions, 0, 3, 1 * mib, answer((*Handler).createPartitions)},
	{kmsg.DescribeConfigs, 0, 4, 1 * mib, answer((*Handler).describeConfigs)},
	{kmsg.AlterConfigs, 0, 2, 1 * mib, answer((*Handler).alterConfigs)},
	{kmsg.IncrementalAlterConfigs, 0, 1, 1 * mib, answer((*Handler).incrementalAlterConfigs)},
	{kmsg.DescribeCluster, 0, 2, 64 * kib, answer((*Handler).describeCluster)},
	{kmsg.DescribeTopicPartitions, 0, 0, 1 * mib, answer((*Handler).describeTopicPartitions)},
	{kmsg.DescribeLogDirs, 0, 5, 1 * mib, answer((*Handler).describeLogDirs)},
	{kmsg.AlterClientQuotas, 0, 1, 1 * mib, answer((*Handler).alterClientQuotas)},
	{kmsg.DescribeClientQuotas, 0, 1, 1 * mib, answer((*Handler).describeClientQuotas)},

	{kmsg.FindCoordinator, 0, 6, 1 * mib, answer((*Handler).findCoordinator)},
	{kmsg.JoinGroup, 0, 9, 4 * mib, answerLater((*Handler).joinGroup)},
	{kmsg.SyncGroup, 0, 5, 16 * mib, answerLater((*Handler).syncGroup)},
	{kmsg.Heartbeat, 0, 4, 128 * kib, answer((*Handler).heartbeat)},
	{kmsg.LeaveGroup, 0, 5, 2 * mib, answerLater((*Handler).leaveGroup)},
	{kmsg.OffsetCommit, 0, 10, 4 * mib, answerLater((*Handler).offsetCommit)},
	{kmsg.OffsetFetch, 0, 10, 2 * mib, answerLater((*Handler).offsetFetch)},
	{kmsg.OffsetDelete, 0, 0, 1 * mib, answerLater((*Handler).offsetDelete)},
	{kmsg.DescribeGroups, 0, 6, 1 * mib, answerLater((*Handler).describeGroups)},
	{kmsg.ListGroups, 0, 5, 64 * kib, answer((*Handler).listGroups)},
	{kmsg.DeleteGroups, 0, 3, 1 * mib, answerLater((*Handler).deleteGroups)},

	{kmsg.ElectLeaders, 0, 2, 1 * mib, answer((*Handler).electLeaders)},
	{kmsg.AlterPartitionAssignments, 0, 1, 1 * mib, answer((*Handler).alterPartitionReassignments)},
	{kmsg.ListPartitionReassignments, 0, 0, 1 * mib, answer((*Handler).listPartitionReassignments)},
	{kmsg.UnregisterBroker, 0, 0, 64 * kib, answer((*Handler).unregisterBroker)},

	{kmsg.SASLHandshake, 0, 1, 64 * kib, answer((*Handler).saslHandshake)},
	{kmsg.SASLAuthenticate, 0, 2, 64 * kib, answer((*Handler).saslAuthenticate)},
	{kmsg.DescribeUserSCRAMCredentials, 0, 0, 1 * mib, answer((*Handler).describeUserScramCredentials)},
	{kmsg.AlterUserSCRAMCredentials, 0, 0, 1 * mib, answer((*Handler).alterUserScramCredentials)},
}

// longPolls are the requests that wait for other clients, not for the disk.
var longPolls = map[kmsg.Key]bool{kmsg.Fetch: true, kmsg.JoinGroup: true, kmsg.SyncGroup: true}

type indexedRoute struct {
	route
	name         string
	flexibleFrom int16 // the first version with compact fields and tags
}

// routeByKey is filled by init, since ApiVersions, one of the routes, reads it.
var routeByKey [kmsg.MaxKey + 1]indexedRoute

func init() {
	for _, r := range routes {
		req := r.key.Request()
		for req.SetVersion(0); !req.IsFlexible() && req.GetVersion() <= r.max; {
			req.SetVersion(req.GetVersion() + 1)
		}
		routeByKey[r.key] = indexedRoute{r, r.key.Name(), req.GetVersion()}
	}
}
