package load

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// A Group is franz-go consumers that share a topic, under the classic protocol.
type Group struct {
	topic       *Topic
	members     []*kgo.Client
	assignments chan assignment
	owned       int // partitions, summed over the members
}

// An assignment is what one member has gained in one generation.
type assignment struct {
	generation int32
	gained     int
}

// NewGroup returns when all the members are in one generation. The caller must Close the Group.
func NewGroup(ctx context.Context, t *Topic, members int) (*Group, error) {
	// Otherwise the first members would form a generation, and hear of the others only at their next heartbeat.
	release, err := holdRebalance(ctx, t, members)
	if err != nil {
		return nil, err
	}
	g := &Group{topic: t, assignments: make(chan assignment, members)}
	for range members {
		member, err := t.Client(ctx, kgo.ConsumerGroup(t.Name), kgo.ConsumeTopics(t.Name), kgo.OnPartitionsAssigned(g.noteAssigned))
		if err != nil {
			return nil, err
		}
		g.members = append(g.members, member)
	}
	if err := release(); err != nil {
		return nil, err
	}
	return g, g.awaitGeneration(ctx)
}

// holdRebalance joins the topic's group as a member that never joins again, so that the next rebalance cannot end.
// The function that it returns waits for that many other members, and then leaves.
func holdRebalance(ctx context.Context, t *Topic, others int) (release func() error, err error) {
	client, err := t.Client(ctx)
	if err != nil {
		return nil, err
	}
	join := &kmsg.JoinGroupRequest{
		Group: t.Name, SessionTimeoutMillis: requestTimeoutMs, RebalanceTimeoutMillis: requestTimeoutMs, ProtocolType: "consumer",
		Protocols: []kmsg.JoinGroupRequestProtocol{{
			Name: kgo.CooperativeStickyBalancer().ProtocolName(), Metadata: new(kmsg.ConsumerMemberMetadata).AppendTo(nil),
		}},
	}
	err = Retry(ctx, func() error { // the first answer gives the member its id
		resp, err := join.RequestWith(ctx, client)
		if err != nil {
			return err
		}
		join.MemberID = resp.MemberID
		return kerr.ErrorForCode(resp.ErrorCode)
	})
	return func() error {
		if err := awaitMembers(ctx, client, t.Name, others+1); err != nil {
			return err
		}
		leave := &kmsg.LeaveGroupRequest{Group: t.Name, Members: []kmsg.LeaveGroupRequestMember{{MemberID: join.MemberID}}}
		_, err := leave.RequestWith(ctx, client)
		return err
	}, err
}

func awaitMembers(ctx context.Context, client *kgo.Client, group string, want int) error {
	return Retry(ctx, func() error {
		resp, err := (&kmsg.DescribeGroupsRequest{Groups: []string{group}}).RequestWith(ctx, client)
		if err == nil && (len(resp.Groups) != 1 || len(resp.Groups[0].Members) != want) {
			return fmt.Errorf("the group does not have its %d members", want)
		}
		return err
	})
}

func (g *Group) noteAssigned(ctx context.Context, member *kgo.Client, gained map[string][]int32) {
	_, generation := member.GroupMetadata()
	select {
	case g.assignments <- assignment{generation, len(gained[g.topic.Name])}:
	case <-ctx.Done():
	}
}

// Rebalance has every member join again at once, waits until each has its assignment, and counts that as one record.
func (g *Group) Rebalance(ctx context.Context) (Tally, error) {
	for _, member := range g.members {
		member.ForceRebalance()
	}
	return Tally{Records: 1}, g.awaitGeneration(ctx)
}

// awaitGeneration fails unless all the members get the same generation, and own each partition once between them.
// The assignor is sticky, so no partition moves after the first generation.
func (g *Group) awaitGeneration(ctx context.Context) error {
	generations := map[int32]int{}
	for range g.members {
		select {
		case a := <-g.assignments:
			generations[a.generation]++
			g.owned += a.gained
		case <-ctx.Done():
			return errors.Join(errors.New("a member got no assignment"), context.Cause(ctx))
		}
	}
	if len(generations) != 1 || g.owned != len(g.topic.leaders) {
		return fmt.Errorf("the members own %d of %d partitions, and their count by generation is %v",
			g.owned, len(g.topic.leaders), generations)
	}
	return nil
}

// Close returns when the members have left, so that they do not disturb the next run.
func (g *Group) Close() {
	var leaving sync.WaitGroup
	for _, member := range g.members {
		leaving.Go(member.Close)
	}
	leaving.Wait()
}
