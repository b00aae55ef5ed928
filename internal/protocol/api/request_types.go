package api

import (
	"math"
	"strings"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// A requestType is all that the broker knows of one type of request. ApiVersions, the checks on
// frames, access control, injected faults and docs/reference/requests.md all follow from it.
type requestType struct {
	key                    kmsg.Key
	minVersion, maxVersion int16
	maxBytes               int
	rights                 rights     // see rights.go
	dispatcher             dispatcher // see dispatch.go
}

const (
	kib     = 1 << 10
	mib     = 1 << 20
	anySize = math.MaxInt32 // up to socket.request.max.bytes
)

// To add a request type, write its handler in a new file, add a row here, and run the tests
// with -update. The rows have no field names, so that one without rights does not compile.
var requestTypes = []requestType{
	{kmsg.Produce, 0, 13, anySize, anyUser, pipelined(handCoded((*Handler).produce))},
	{kmsg.Fetch, 0, 18, 16 * mib, anyUserButNotAsFollower,
		amended(longPoll(handCoded((*Handler).fetch)), amendFetchRefusal)},
	{kmsg.ListOffsets, 0, 11, 4 * mib, anyUser, answer((*Handler).listOffsets)},
	{kmsg.Metadata, 0, 13, 4 * mib, anyUser,
		amended(answerLater((*Handler).metadata), amendMetadataRefusal)},
	{kmsg.ApiVersions, 0, maxAPIVersionsVersion, 64 * kib, anyone, handCoded((*Handler).serveAPIVersions)},
	{kmsg.DeleteRecords, 0, 2, 2 * mib, anyUser, answerLater((*Handler).deleteRecords)},
	{kmsg.InitProducerID, 0, 5, 128 * kib, anyUser, answer((*Handler).initProducerID)},
	{kmsg.OffsetForLeaderEpoch, 0, 4, 2 * mib, anyUser, answer((*Handler).offsetForLeaderEpoch)},
	{kmsg.DescribeProducers, 0, 0, mib, anyUser, answer((*Handler).describeProducers)},

	{kmsg.AddPartitionsToTxn, 0, 5, mib, anyUserBeforeV4,
		amended(answer((*Handler).addPartitionsToTxn), amendAddPartitionsRefusal)},
	{kmsg.AddOffsetsToTxn, 0, 4, 128 * kib, anyUser, answer((*Handler).addOffsetsToTxn)},
	{kmsg.TxnOffsetCommit, 0, 6, 2 * mib, anyUser, answerLater((*Handler).txnOffsetCommit)},
	{kmsg.EndTxn, 0, 5, 128 * kib, anyUser, answer((*Handler).endTxn)},
	{kmsg.WriteTxnMarkers, 0, 2, mib, nodes, answer((*Handler).writeTxnMarkers)},
	{kmsg.DescribeTransactions, 0, 0, mib, anyUser, answerLater((*Handler).describeTransactions)},
	{kmsg.ListTransactions, 0, 2, mib, anyUser, answer((*Handler).listTransactions)},

	{kmsg.CreateTopics, 0, 7, mib, ordinaryTopics(screenCreateTopics), answer((*Handler).createTopics)},
	{kmsg.DeleteTopics, 0, 6, mib, anyUser, answer((*Handler).deleteTopics)},
	{kmsg.CreatePartitions, 0, 3, mib, ordinaryTopics(screenCreatePartitions), answer((*Handler).createPartitions)},
	{kmsg.DescribeConfigs, 0, 4, mib, anyUser, answer((*Handler).describeConfigs)},
	{kmsg.AlterConfigs, 0, 2, mib, ordinaryConfigs(screenAlterConfigs), answer((*Handler).alterConfigs)},
	{kmsg.IncrementalAlterConfigs, 0, 1, mib, ordinaryConfigs(screenConfigEdits), answer((*Handler).incrementalAlterConfigs)},
	{kmsg.DescribeCluster, 0, 2, 64 * kib, anyUser, answer((*Handler).describeCluster)},
	{kmsg.DescribeTopicPartitions, 0, 0, mib, anyUser, answer((*Handler).describeTopicPartitions)},
	{kmsg.DescribeLogDirs, 0, 5, mib, anyUser,
		amended(answer((*Handler).describeLogDirs), amendLogDirsRefusal)},
	{kmsg.AlterClientQuotas, 0, 1, mib, superUsers("change quotas"), answer((*Handler).alterClientQuotas)},
	{kmsg.DescribeClientQuotas, 0, 1, mib, anyUser, answer((*Handler).describeClientQuotas)},

	{kmsg.FindCoordinator, 0, 6, mib, anyUser, answer((*Handler).findCoordinator)},
	{kmsg.JoinGroup, 0, 9, 4 * mib, anyUser, longPoll(answerLater((*Handler).joinGroup))},
	{kmsg.SyncGroup, 0, 5, 16 * mib, anyUser, longPoll(answerLater((*Handler).syncGroup))},
	{kmsg.Heartbeat, 0, 4, 128 * kib, anyUser, answer((*Handler).heartbeat)},
	{kmsg.LeaveGroup, 0, 5, 2 * mib, anyUser, answerLater((*Handler).leaveGroup)},
	{kmsg.OffsetCommit, 0, 10, 4 * mib, anyUser, answerLater((*Handler).offsetCommit)},
	{kmsg.OffsetFetch, 0, 10, 2 * mib, anyUser, answerLater((*Handler).offsetFetch)},
	{kmsg.OffsetDelete, 0, 0, mib, anyUser, answerLater((*Handler).offsetDelete)},
	{kmsg.DescribeGroups, 0, 6, mib, anyUser, answerLater((*Handler).describeGroups)},
	{kmsg.ListGroups, 0, 5, 64 * kib, anyUser, answer((*Handler).listGroups)},
	{kmsg.DeleteGroups, 0, 3, mib, anyUser, answerLater((*Handler).deleteGroups)},

	{kmsg.ElectLeaders, 0, 2, mib, superUsers(placeReplicas), answer((*Handler).electLeaders)},
	{kmsg.AlterPartitionAssignments, 0, 1, mib, superUsers(placeReplicas),
		amended(answer((*Handler).alterPartitionReassignments), amendReassignmentsRefusal)},
	{kmsg.ListPartitionReassignments, 0, 0, mib, anyUser, answer((*Handler).listPartitionReassignments)},
	{kmsg.UnregisterBroker, 0, 0, 64 * kib, superUsers("unregister a node"), answer((*Handler).unregisterBroker)},

	{kmsg.SASLHandshake, 0, 1, 64 * kib, anyone, answer((*Handler).saslHandshake)},
	{kmsg.SASLAuthenticate, 0, 2, 64 * kib, anyone, answer((*Handler).saslAuthenticate)},
	{kmsg.DescribeUserSCRAMCredentials, 0, 0, mib, anyUser, answer((*Handler).describeUserScramCredentials)},
	{kmsg.AlterUserSCRAMCredentials, 0, 0, mib, superUsers("change credentials"),
		amended(answer((*Handler).alterUserScramCredentials), amendCredentialsRefusal)},
}

type indexedType struct {
	requestType
	name         string
	flexibleFrom int16 // the first version with compact fields and tags
}

// typeByKey is filled by init, since the handlers in requestTypes read it.
var typeByKey [kmsg.MaxKey + 1]indexedType

func init() {
	for _, t := range requestTypes {
		req := t.key.Request()
		for !req.IsFlexible() && req.GetVersion() <= t.maxVersion {
			req.SetVersion(req.GetVersion() + 1)
		}
		typeByKey[t.key] = indexedType{t, RequestName(t.key.Int16()), req.GetVersion()}
	}
}

var kafkaSpelling = strings.NewReplacer(
	"SASL", "Sasl", "SCRAM", "Scram", "ACL", "Acl", "ID", "Id", "PartitionAssignments", "PartitionReassignments")

// RequestName returns a request's name in Kafka's protocol guide. kmsg spells a few differently.
func RequestName(key int16) string { return kafkaSpelling.Replace(kmsg.NameForKey(key)) }
