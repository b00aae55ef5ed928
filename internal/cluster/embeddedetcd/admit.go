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

// An application asks etcd's leader for a place in the cluster.
type application struct {
	status
	NewMemberID uint64 `json:"newMember"`
}

// An admission answers it. If it has no Members, it says why.
type admission struct {
	lineage
	Members Peers  `json:"members,omitempty"`
	WaitFor string `json:"waitFor,omitempty"`
	Refusal string `json:"refusal,omitempty"`
}

// A refusal is an error that asking again will not mend.
type refusal string

func (r refusal) Error() string { return string(r) }

func refusef(format string, args ...any) error { return refusal(fmt.Sprintf(format, args...)) }

// apply returns a setback if it is worth asking again.
func (m *Member) apply(ctx context.Context, leader string, request application) (granted admission, err error) {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout+askTimeout)
	defer cancel()
	switch err := m.ask(ctx, leader, admitPath, request, &granted); {
	case err != nil:
		return granted, setback{fmt.Sprintf("an answer from the cluster's leader at %s: %v", leader, err)}
	case granted.Refusal != "":
		return granted, fmt.Errorf("the cluster refuses this node: %s", granted.Refusal)
	case granted.Members == nil:
		return granted, setback{granted.WaitFor}
	}
	return granted, nil
}

func (m *Member) answerApplication(ctx context.Context, request application) admission {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	members, err := m.admit(ctx, request)
	if refused, ok := errors.AsType[refusal](err); ok {
		m.cfg.Logger.Warn("refused a node", "node", request.Node, "cause", refused.Error())
		return admission{Refusal: refused.Error()}
	}
	if again, ok := errors.AsType[setback](err); ok {
		return admission{WaitFor: again.waitFor}
	}
	if err != nil {
		return admission{WaitFor: "the cluster to admit this node: " + err.Error()}
	}
	return admission{lineage: m.record.Load().lineage, Members: members}
}

// admit adds the node as a learner, in place of any dead member with its id.
func (m *Member) admit(ctx context.Context, request application) (Peers, error) {
	if err := m.changing.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer m.changing.Release(1)
	running, self := m.server.Load(), m.status()
	if running == nil || self.Cluster == "" || m.record.Load().Recovered || !running.leads() || running.ClusterVersion() == nil {
		return nil, setback{"the cluster to have a leader"}
	}
	// This read also proves that there is a quorum, and that the members are up to date.
	identity, err := meta.ReadIdentity(ctx, running.store)
	if err != nil {
		return nil, err
	}
	if request.Identity != "" && request.Identity != identity || request.Cluster != "" && request.Cluster != self.Cluster {
		return nil, refusal("its data directory belongs to another cluster, or to this one before its recovery: to join, start with an empty directory")
	}
	if running.IsMemberExist(types.ID(request.NewMemberID)) {
		return addresses(running.Cluster().Members()), nil
	}
	address, err := checkApplicant(request, m.cfg.Peers, addresses(running.Cluster().Members()))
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

// checkApplicant returns the address that the applicant is to have.
func checkApplicant(request application, listed, members Peers) (string, error) {
	theirs, err := ParsePeers(request.Peers)
	address := theirs[request.Node]
	switch {
	case err != nil || address == "" || request.NewMemberID == 0:
		return "", refusal("its request is malformed")
	case listed[request.Node] == "" && members[request.Node] == "":
		return "", refusef("node %d is not in the members' --peers, %s: add it there first, or grow the cluster with --etcd", request.Node, listed)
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

// removeDead removes the member that has this node id, once it neither answers
// nor holds a lease.
func (m *Member) removeDead(ctx context.Context, running *server, id int32) error {
	members := running.Cluster().Members()
	i := slices.IndexFunc(members, func(member *membership.Member) bool { return member.Name == memberName(id) })
	if i < 0 {
		return nil
	}
	former := members[i]
	if now, err := m.askStatus(ctx, addressOf(former)); former.ID == running.MemberID() || err == nil && now.MemberID == uint64(former.ID) {
		return refusef("node id %d is in use by the live node at %s: give this one another --node-id, or stop that one", id, addressOf(former))
	}
	if _, registration, err := meta.ReadLiveNode(ctx, running.store, id); err != nil {
		return err
	} else if registration.Epoch != 0 {
		return setback{fmt.Sprintf("the lease of the last node %d, at %s, to end", id, addressOf(former))}
	}
	_, err := running.RemoveMember(ctx, uint64(former.ID))
	return err
}

// dismissRetired removes the members of nodes that were unregistered. Each would
// count against the quorum for ever.
func (m *Member) dismissRetired(ctx context.Context, running *server) {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	retired, err := meta.ReadRetired(ctx, running.store)
	if err != nil || len(retired) == 0 || m.changing.Acquire(ctx, 1) != nil {
		return
	}
	defer m.changing.Release(1)
	members := addresses(running.Cluster().Members())
	for _, id := range retired {
		if members[id] == "" {
			continue
		}
		// One that answers is on its way back.
		if now, err := m.askStatus(ctx, members[id]); (err != nil || now.Node != id) && m.removeDead(ctx, running, id) == nil {
			m.cfg.Logger.Info("a node that was removed no longer votes: take it out of every --peers", "node", id)
		}
	}
}

// promote gives the learners their votes, once each can be restarted as a member.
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
	if !promotable(voters, len(ready), len(m.cfg.Peers)) || m.changing.Acquire(ctx, 1) != nil {
		return
	}
	defer m.changing.Release(1)
	for _, member := range ready {
		_, _ = running.PromoteMember(ctx, uint64(member.ID)) // one that lags gets its vote in a later round
	}
}

// promotable holds back a second voter until a third is ready. Two voters stop with
// the loss of either, and could not even replace it.
func promotable(voters, ready, peers int) bool {
	return ready > 0 && voters+ready >= min(3, peers)
}
