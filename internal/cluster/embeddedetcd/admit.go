package embeddedetcd

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/types"
	"go.etcd.io/etcd/server/v3/etcdserver/api/membership"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// changeTimeout bounds one change of membership.
const changeTimeout = 4 * time.Second

// A joinRequest asks etcd's leader to admit a node.
type joinRequest struct {
	status
	NewMemberID uint64 `json:"newMember"`
}

// A joinResponse has Members if the node was admitted. Otherwise it says what to wait for, or why it is
// refused.
type joinResponse struct {
	lineage
	Members Peers  `json:"members,omitempty"`
	WaitFor string `json:"waitFor,omitempty"`
	Refusal string `json:"refusal,omitempty"`
}

// A refusal is an error that a retry will not fix.
type refusal string

func (r refusal) Error() string { return string(r) }

func refusef(format string, args ...any) error { return refusal(fmt.Sprintf(format, args...)) }

// requestAdmission returns a retryLater error if it is worth asking again.
func (m *Member) requestAdmission(ctx context.Context, leader string, request joinRequest) (granted joinResponse, err error) {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout+askTimeout)
	defer cancel()
	switch err := m.ask(ctx, leader, admitPath, request, &granted); {
	case err != nil:
		return granted, retryLater{fmt.Sprintf("an answer from the cluster's leader at %s: %v", leader, err)}
	case granted.Refusal != "":
		return granted, fmt.Errorf("the cluster refuses this node: %s", granted.Refusal)
	case granted.Members == nil:
		return granted, retryLater{granted.WaitFor}
	}
	return granted, nil
}

func (m *Member) answerJoinRequest(ctx context.Context, request joinRequest) joinResponse {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	members, err := m.admit(ctx, request)
	if refused, ok := errors.AsType[refusal](err); ok {
		m.cfg.Logger.Warn("refused a node", "node", request.Node, "cause", refused.Error())
		return joinResponse{Refusal: refused.Error()}
	}
	if again, ok := errors.AsType[retryLater](err); ok {
		return joinResponse{WaitFor: again.waitFor}
	}
	if err != nil {
		return joinResponse{WaitFor: "the cluster to admit this node: " + err.Error()}
	}
	return joinResponse{lineage: m.record.Load().lineage, Members: members}
}

// admit adds the node as a learner, in place of any dead member with its id.
func (m *Member) admit(ctx context.Context, request joinRequest) (Peers, error) {
	if !m.changing.LockUnless(ctx.Done()) {
		return nil, ctx.Err()
	}
	defer m.changing.Unlock()
	running, self := m.server.Load(), m.status()
	if running == nil || self.Cluster == "" || m.record.Load().Recovered || !running.leads() || running.ClusterVersion() == nil {
		return nil, retryLater{"the cluster to have a leader"}
	}
	// This read also proves that there is a quorum, and that the members are up to date.
	identity, err := meta.ReadIdentity(ctx, running.store)
	if err != nil {
		return nil, err
	}
	if request.Identity != "" && request.Identity != identity || request.Cluster != "" && request.Cluster != self.Cluster {
		return nil, refusal("its data directory belongs to another cluster, or to this one " +
			"before its recovery: to join, start with an empty directory")
	}
	if running.IsMemberExist(types.ID(request.NewMemberID)) {
		return running.members(), nil
	}
	address, err := checkJoinRequest(request, m.cfg.Peers, running.members())
	if err != nil {
		return nil, err
	}
	if err := m.removeDead(ctx, running, request.Node); err != nil {
		return nil, err
	}
	members, err := running.AddMember(ctx, membership.Member{
		ID:             types.ID(request.NewMemberID),
		RaftAttributes: membership.RaftAttributes{PeerURLs: []string{m.url(address)}, IsLearner: true},
		Attributes:     membership.Attributes{Name: memberName(request.Node)},
	})
	if err != nil {
		return nil, err
	}
	m.cfg.Logger.Info("admitted a node to the cluster", "node", request.Node, "address", address)
	return addresses(members), nil
}

// checkJoinRequest returns the address under which the node is to be admitted.
func checkJoinRequest(request joinRequest, listed, members Peers) (string, error) {
	theirs, err := ParsePeers(request.Peers)
	address := theirs[request.Node]
	switch {
	case err != nil || address == "" || request.NewMemberID == 0:
		return "", refusal("its request is malformed")
	case listed[request.Node] == "" && members[request.Node] == "":
		return "", refusef("node %d is not in the members' --peers, %s: add it there first, or grow the cluster with --etcd",
			request.Node, listed)
	}
	others, agreed := 0, 0
	for id, taken := range members {
		if id == request.Node {
			continue
		}
		if taken == address {
			return "", refusef("%s is the address of node %d", address, id)
		}
		others++
		if theirs[id] == taken {
			agreed++
		}
	}
	// One mistyped address must not lead a node into a neighbouring cluster.
	if others > 0 && agreed <= others/2 {
		return "", refusef("its --peers is not that of the cluster, whose members are %s", members)
	}
	return address, nil
}

// removeDead removes the member that has this node id, provided that it does not answer and holds no lease.
func (m *Member) removeDead(ctx context.Context, running *server, id int32) error {
	members := running.Cluster().Members()
	i := slices.IndexFunc(members, func(member *membership.Member) bool { return member.Name == memberName(id) })
	if i < 0 {
		return nil
	}
	former := members[i]
	now, err := m.askStatus(ctx, addressOf(former))
	if former.ID == running.MemberID() || err == nil && now.MemberID == uint64(former.ID) {
		return refusef("node id %d is in use by the live node at %s: give this one another --node-id, or stop that one",
			id, addressOf(former))
	}
	if _, registration, err := meta.ReadLiveNode(ctx, running.store, id); err != nil {
		return err
	} else if registration.Epoch != 0 {
		return retryLater{fmt.Sprintf("the lease of the last node %d, at %s, to end", id, addressOf(former))}
	}
	_, err = running.RemoveMember(ctx, uint64(former.ID))
	return err
}

// removeRetired removes the members of unregistered nodes, which would otherwise count towards the size of the
// quorum for ever.
func (m *Member) removeRetired(ctx context.Context, running *server) {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	retired, err := meta.ReadRetired(ctx, running.store)
	if err != nil || len(retired) == 0 || !m.changing.LockUnless(ctx.Done()) {
		return
	}
	defer m.changing.Unlock()
	members := running.members()
	for _, id := range retired {
		if members[id] == "" {
			continue
		}
		// A retired node that answers is about to register again.
		if now, err := m.askStatus(ctx, members[id]); (err != nil || now.Node != id) && m.removeDead(ctx, running, id) == nil {
			m.cfg.Logger.Info("a node that was removed no longer votes: take it out of every --peers", "node", id)
		}
	}
}

// promote makes learners voters, once each has saved the record that lets it restart as a member.
func (m *Member) promote(ctx context.Context, running *server) {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	var ready []*membership.Member
	voters := 0
	for _, member := range running.Cluster().Members() {
		if !member.IsLearner {
			voters++
		} else if now, err := m.askStatus(ctx, addressOf(member)); err == nil && now.Cluster != "" && now.MemberID == uint64(member.ID) {
			ready = append(ready, member)
		}
	}
	if !promotable(voters, len(ready), len(m.cfg.Peers)) || !m.changing.LockUnless(ctx.Done()) {
		return
	}
	defer m.changing.Unlock()
	for _, member := range ready {
		_, _ = running.PromoteMember(ctx, uint64(member.ID)) // etcd refuses a learner that lags, and a later round retries
	}
}

// promotable holds back a second voter until a third is ready. A cluster of two voters loses its quorum with
// either of them, and then cannot even replace the lost voter.
func promotable(voters, ready, peers int) bool {
	return ready > 0 && voters+ready >= min(3, peers)
}
