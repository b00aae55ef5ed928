package api_test

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// atGroupVersions runs test for each version of a request, on a node that has
// topic "t" and the offsets topic.
func atGroupVersions(t *testing.T, key kmsg.Key, test func(t *testing.T, n *nodetest.Node, version int16)) {
	for version := range key.Request().MaxVersion() + 1 {
		t.Run(fmt.Sprint("v", version), func(t *testing.T) {
			onGroupNode(t, func(t *testing.T, n *nodetest.Node) { test(t, n, version) })
		})
	}
}

func onGroupNode(t *testing.T, test func(*testing.T, *nodetest.Node)) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		n.Do(&kmsg.FindCoordinatorRequest{CoordinatorKey: "g"})
		test(t, n)
	}, "offsets.topic.num.partitions=2", "connections.max.idle.ms=-1")
}

var subscriptionToT = (&kmsg.ConsumerMemberMetadata{Topics: []string{"t"}}).AppendTo(nil)

func joinGroupRequest(version int16, group, member string) *kmsg.JoinGroupRequest {
	return &kmsg.JoinGroupRequest{
		Version: version, Group: group, MemberID: member, SessionTimeoutMillis: 10_000, RebalanceTimeoutMillis: 60_000,
		ProtocolType: "consumer", Protocols: []kmsg.JoinGroupRequestProtocol{{Name: "range", Metadata: subscriptionToT}},
	}
}

func syncGroupRequest(version int16, group, member string) *kmsg.SyncGroupRequest {
	return &kmsg.SyncGroupRequest{
		Version: version, Group: group, MemberID: member, Generation: 1, ProtocolType: new("consumer"), Protocol: new("range"),
		GroupAssignment: []kmsg.SyncGroupRequestGroupAssignment{{MemberID: member, MemberAssignment: []byte("all")}},
	}
}

// loneGroupMember makes a stable group in generation 1, and returns its member's id.
func loneGroupMember(t *testing.T, n *nodetest.Node, group string) string {
	member := n.Do(joinGroupRequest(3, group, "")).(*kmsg.JoinGroupResponse).MemberID
	wantCode(t, "syncing", n.Do(syncGroupRequest(3, group, member)).(*kmsg.SyncGroupResponse).ErrorCode, nil)
	return member
}

func TestFindCoordinatorCreatesEitherTopicAndAnswersAtOnce(t *testing.T) {
	atAdminVersions(t, kmsg.FindCoordinator, func(t *testing.T, n *nodetest.Node, version int16) {
		for kind, topic := range []string{meta.OffsetsTopic, meta.TransactionsTopic, ""} {
			if version == 0 && kind > 0 {
				break
			}
			req := &kmsg.FindCoordinatorRequest{
				Version: version, CoordinatorType: int8(kind), CoordinatorKey: "k", CoordinatorKeys: []string{"j", "k"},
			}
			resp := n.Do(req).(*kmsg.FindCoordinatorResponse)
			found := kmsg.FindCoordinatorResponseCoordinator{
				Key: "k", NodeID: resp.NodeID, Host: resp.Host, Port: resp.Port, ErrorCode: resp.ErrorCode,
			}
			if version >= 4 {
				found = resp.Coordinators[1]
			}
			if topic == "" {
				wantCode(t, "a share group", found.ErrorCode, kerr.InvalidRequest)
				if found.NodeID != -1 {
					t.Errorf("a refusal names node %d", found.NodeID)
				}
				continue
			}
			made := n.Cluster.Topic(topic)
			if found.ErrorCode != 0 || found.Key != "k" || fmt.Sprint(found.Host, ":", found.Port) != n.Addr() ||
				len(made.Partitions) != 50 || made.Settings["cleanup.policy"] != "compact" {
				t.Errorf("found %+v in %+v", found, made)
			}
			loneGroupMember(t, n, topic)
		}
	})
}

func TestMetadataCreatesAnInternalTopicInItsProperShape(t *testing.T) {
	if topic := metadataOf(nodetest.Start(t), 12, true, meta.OffsetsTopic); !topic.IsInternal || len(topic.Partitions) != 50 {
		t.Errorf("got error %d and %d partitions", topic.ErrorCode, len(topic.Partitions))
	}
}

func TestJoinGroupWaitsForTheOthers(t *testing.T) {
	atGroupVersions(t, kmsg.JoinGroup, func(t *testing.T, n *nodetest.Node, version int16) {
		first, req := loneGroupMember(t, n, "g"), joinGroupRequest(version, "g", "")
		if version >= 4 {
			invited := n.Do(req).(*kmsg.JoinGroupResponse)
			wantCode(t, "a join with no id", invited.ErrorCode, kerr.MemberIDRequired)
			if invited.Generation != -1 {
				t.Errorf("a refusal has generation %d", invited.Generation)
			}
			req.MemberID = invited.MemberID
		}
		other := n.Connect()
		other.Send(req)
		time.Sleep(9 * time.Second)
		leader := n.Do(joinGroupRequest(version, "g", first)).(*kmsg.JoinGroupResponse)
		follower := other.Receive().(*kmsg.JoinGroupResponse)
		if follower.ErrorCode != 0 || follower.Generation != 2 || follower.LeaderID != first || *follower.Protocol != "range" ||
			follower.Members != nil || !strings.HasPrefix(follower.MemberID, "test-") ||
			version >= 7 && *follower.ProtocolType != "consumer" {
			t.Errorf("the follower got %+v", follower)
		}
		if len(leader.Members) != 2 || leader.Members[1].MemberID != follower.MemberID ||
			string(leader.Members[1].ProtocolMetadata) != string(subscriptionToT) {
			t.Errorf("the leader got %+v", leader)
		}
	})
}

func TestJoinGroupRefusesWhatIsOverALimit(t *testing.T) {
	onGroupNode(t, func(t *testing.T, n *nodetest.Node) {
		long := strings.Repeat("x", 1025)
		for name, c := range map[string]struct {
			change func(*kmsg.JoinGroupRequest)
			want   *kerr.Error
		}{
			"no group id":   {func(r *kmsg.JoinGroupRequest) { r.Group = "" }, kerr.InvalidGroupID},
			"long group id": {func(r *kmsg.JoinGroupRequest) { r.Group = long }, kerr.InvalidGroupID},
			"long instance": {func(r *kmsg.JoinGroupRequest) { r.InstanceID = &long }, kerr.InvalidRequest},
			"long protocol": {func(r *kmsg.JoinGroupRequest) { r.Protocols[0].Name = long }, kerr.InvalidRequest},
			"many protocols": {
				func(r *kmsg.JoinGroupRequest) { r.Protocols = make([]kmsg.JoinGroupRequestProtocol, 65) }, kerr.InvalidRequest,
			},
			"no protocol":  {func(r *kmsg.JoinGroupRequest) { r.Protocols = nil }, kerr.InconsistentGroupProtocol},
			"long session": {func(r *kmsg.JoinGroupRequest) { r.SessionTimeoutMillis = 1_800_001 }, kerr.InvalidSessionTimeout},
			"made-up id":   {func(r *kmsg.JoinGroupRequest) { r.MemberID = "me" }, kerr.UnknownMemberID},
		} {
			req := joinGroupRequest(9, "g", "")
			c.change(req)
			wantCode(t, name, n.Do(req).(*kmsg.JoinGroupResponse).ErrorCode, c.want)
		}

		// Neither the longest client id nor a record too large to store harms the group.
		n.ClientID = strings.Repeat("é", 1<<14-1)
		member := n.Do(joinGroupRequest(0, "g", "")).(*kmsg.JoinGroupResponse).MemberID
		sync := syncGroupRequest(0, "g", member)
		sync.GroupAssignment[0].MemberAssignment = make([]byte, 2<<20)
		wantCode(t, "a huge assignment", n.Do(sync).(*kmsg.SyncGroupResponse).ErrorCode, kerr.UnknownServerError)
		wantCode(t, "joining again", n.Do(joinGroupRequest(0, "g", member)).(*kmsg.JoinGroupResponse).ErrorCode, nil)
	})
}

func TestAMemberThatHangsUpKeepsItsPlaceAndShutdownAnswersTheRest(t *testing.T) {
	onGroupNode(t, func(t *testing.T, n *nodetest.Node) {
		first, quitter, waiter := loneGroupMember(t, n, "g"), n.Connect(), n.Connect()
		quitter.Send(joinGroupRequest(3, "g", ""))
		synctest.Wait()
		_ = quitter.Conn.Close()
		synctest.Wait()
		if joined := n.Do(joinGroupRequest(3, "g", first)).(*kmsg.JoinGroupResponse); len(joined.Members) != 2 {
			t.Errorf("the leader got %+v", joined)
		}
		waiter.Send(joinGroupRequest(3, "g", ""))
		synctest.Wait()
		began := time.Now()
		go func() { _ = n.Close() }()
		wantCode(t, "the waiting join", waiter.Receive().(*kmsg.JoinGroupResponse).ErrorCode, kerr.NotCoordinator)
		if time.Since(began) > 0 {
			t.Errorf("it was answered after %v", time.Since(began))
		}
	})
}

func TestSyncGroupIsAnsweredOnlyWhenDurable(t *testing.T) {
	atGroupVersions(t, kmsg.SyncGroup, func(t *testing.T, n *nodetest.Node, version int16) {
		req := syncGroupRequest(version, "g", n.Do(joinGroupRequest(3, "g", "")).(*kmsg.JoinGroupResponse).MemberID)
		_, release := holdFsyncs(t, n)
		began := time.Now()
		time.AfterFunc(time.Second, release)
		synced := n.Do(req).(*kmsg.SyncGroupResponse)
		if string(synced.MemberAssignment) != "all" || time.Since(began) != time.Second || version >= 5 && *synced.Protocol != "range" {
			t.Errorf("got %+v after %v", synced, time.Since(began))
		}
		req.Protocol = nil
		if version >= 5 {
			wantCode(t, "no protocol", n.Do(req).(*kmsg.SyncGroupResponse).ErrorCode, kerr.InconsistentGroupProtocol)
		}
	})
}

func TestHeartbeatsKeepASession(t *testing.T) {
	atGroupVersions(t, kmsg.Heartbeat, func(t *testing.T, n *nodetest.Node, version int16) {
		req := &kmsg.HeartbeatRequest{Version: version, Group: "g", MemberID: loneGroupMember(t, n, "g"), Generation: 1}
		for i, want := range []*kerr.Error{nil, nil, nil, kerr.UnknownMemberID} {
			time.Sleep(time.Duration(7500+i*1000) * time.Millisecond)
			wantCode(t, fmt.Sprint("heartbeat ", i), n.Do(req).(*kmsg.HeartbeatResponse).ErrorCode, want)
		}
	})
}

func TestLeaveGroupAnswersForEachMember(t *testing.T) {
	atGroupVersions(t, kmsg.LeaveGroup, func(t *testing.T, n *nodetest.Node, version int16) {
		member := loneGroupMember(t, n, "g")
		req := &kmsg.LeaveGroupRequest{
			Version: version, Group: "g", MemberID: member, Members: []kmsg.LeaveGroupRequestMember{{MemberID: member}},
		}
		for _, want := range []*kerr.Error{nil, kerr.UnknownMemberID} {
			left := n.Do(req).(*kmsg.LeaveGroupResponse)
			if version >= 3 {
				wantCode(t, "the request", left.ErrorCode, nil)
				left.ErrorCode = left.Members[0].ErrorCode
			}
			wantCode(t, "the member", left.ErrorCode, want)
		}
	})
}

func TestDescribeGroupsShowsMembersAndCallsUnknownGroupsDead(t *testing.T) {
	atGroupVersions(t, kmsg.DescribeGroups, func(t *testing.T, n *nodetest.Node, version int16) {
		member := loneGroupMember(t, n, "g")
		groups := n.Do(&kmsg.DescribeGroupsRequest{
			Version: version, Groups: []string{"g", "g", "none"},
		}).(*kmsg.DescribeGroupsResponse).Groups
		g, m := groups[0], groups[0].Members[0]
		if g.State != "Stable" || g.ProtocolType != "consumer" || g.Protocol != "range" || m.MemberID != member || m.ClientID != "test" ||
			m.ClientHost[0] != '/' || string(m.MemberAssignment) != "all" || string(m.ProtocolMetadata) != string(subscriptionToT) {
			t.Errorf("got %+v", g)
		}
		if none := groups[1]; none.State != "Dead" || (none.ErrorCode == kerr.GroupIDNotFound.Code) != (version >= 6) {
			t.Errorf("got %+v", none)
		}
	})
}

func TestListGroupsFiltersByStateAndType(t *testing.T) {
	atGroupVersions(t, kmsg.ListGroups, func(t *testing.T, n *nodetest.Node, version int16) {
		loneGroupMember(t, n, "a")
		n.Do(offsetCommitRequest(n, 8, "b", 1))
		list := func(states, types []string) (names string) {
			for _, g := range n.Do(&kmsg.ListGroupsRequest{
				Version: version, StatesFilter: states, TypesFilter: types,
			}).(*kmsg.ListGroupsResponse).Groups {
				names += g.Group + ":" + g.ProtocolType + " "
			}
			return names
		}
		if got := list(nil, []string{"Classic"}); got != "b: a:consumer " {
			t.Errorf("all are %q", got)
		}
		if got := list([]string{" STABLE"}, nil); version >= 4 && got != "a:consumer " {
			t.Errorf("the stable ones are %q", got)
		}
		if got := list(nil, []string{"consumer"}); version >= 5 && got != "" {
			t.Errorf("those of another type are %q", got)
		}
	})
}

func TestDeleteGroupsDeletesOnlyEmptyOnes(t *testing.T) {
	atGroupVersions(t, kmsg.DeleteGroups, func(t *testing.T, n *nodetest.Node, version int16) {
		loneGroupMember(t, n, "live")
		n.Do(offsetCommitRequest(n, 8, "g", 1))
		groups := n.Do(&kmsg.DeleteGroupsRequest{
			Version: version, Groups: []string{"g", "g", "live", "none"},
		}).(*kmsg.DeleteGroupsResponse).Groups
		for i, want := range []*kerr.Error{nil, kerr.NonEmptyGroup, kerr.GroupIDNotFound} {
			wantCode(t, groups[i].Group, groups[i].ErrorCode, want)
		}
		wantGroupOffsets(t, n.PowerCut(1), 8, "")
	})
}
