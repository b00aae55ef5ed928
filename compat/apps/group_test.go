package apps

import (
	"errors"
	"fmt"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// A member is the broker's view of one consumer.
type member struct {
	id         string
	instance   *string
	partitions []int32 // sorted
}

// awaitMembers waits until the topic's group is stable, with its partitions
// shared evenly among that many members. It returns them and their assignor.
func (p topic) awaitMembers(count int) (members []member, assignor string) {
	p.t.Helper()
	await(p.t, func() error {
		group := ask[*kmsg.DescribeGroupsResponse](p, &kmsg.DescribeGroupsRequest{Version: 5, Groups: []string{p.name}}).Groups[0]
		if group.State != "Stable" || len(group.Members) != count {
			return fmt.Errorf("group %s is %q with %d members (error %d), want Stable with %d",
				p.name, group.State, len(group.Members), group.ErrorCode, count)
		}
		members, assignor = nil, group.Protocol
		for _, m := range group.Members {
			var assignment kmsg.ConsumerMemberAssignment
			if err := assignment.ReadFrom(m.MemberAssignment); err != nil {
				return fmt.Errorf("decoding the assignment of %s: %w", m.MemberID, err)
			}
			if len(assignment.Topics) != 1 || len(assignment.Topics[0].Partitions) != int(p.partitions)/count {
				return fmt.Errorf("%s has %v, want an even share", m.MemberID, assignment.Topics)
			}
			members = append(members, member{m.MemberID, m.InstanceID, slices.Sorted(slices.Values(assignment.Topics[0].Partitions))})
		}
		return nil
	})
	return members, assignor
}

func (p topic) heartbeat(m member, generation int32) error {
	p.t.Helper()
	return kerr.ErrorForCode(ask[*kmsg.HeartbeatResponse](p, &kmsg.HeartbeatRequest{
		Version: 3, Group: p.name, Generation: generation, MemberID: m.id, InstanceID: m.instance,
	}).ErrorCode)
}

// generation finds the generation of a stable group by trying each in a heartbeat, since no request reports
// it.
func (p topic) generation(m member) int32 {
	p.t.Helper()
	for generation := int32(1); ; generation++ {
		err := p.heartbeat(m, generation)
		if err == nil {
			return generation
		}
		if !errors.Is(err, kerr.IllegalGeneration) || generation == 100 {
			p.t.Fatalf("a heartbeat for %s at generation %d: %v", m.id, generation, err)
		}
	}
}

// awaitCommitted waits until the group's offsets stand just past the records.
func (p topic) awaitCommitted(records []record) {
	p.t.Helper()
	wanted := kmsg.OffsetFetchRequestTopic{Topic: p.name}
	want := slices.Repeat([]int64{-1}, int(p.partitions))
	for partition := range p.partitions {
		wanted.Partitions = append(wanted.Partitions, partition)
	}
	for _, r := range records {
		want[r.partition] = max(want[r.partition], r.offset+1)
	}
	await(p.t, func() error {
		answer := ask[*kmsg.OffsetFetchResponse](p, &kmsg.OffsetFetchRequest{
			Version: 7, Group: p.name, RequireStable: true, Topics: []kmsg.OffsetFetchRequestTopic{wanted},
		})
		got := make([]int64, p.partitions)
		for _, topic := range answer.Topics {
			for _, partition := range topic.Partitions {
				got[partition.Partition] = partition.Offset
			}
		}
		if !slices.Equal(got, want) {
			return fmt.Errorf("group %s has committed %v (error %d), want %v", p.name, got, answer.ErrorCode, want)
		}
		return nil
	})
}
