package group

import (
	"errors"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/storage/batch"
)

func batchOf(key, value []byte) batch.Batch {
	builder := batch.NewBuilder()
	builder.Add(0, key, value)
	return builder.Build()
}

func TestOldRecordsAreReadAndUnknownOnesPassedOver(t *testing.T) {
	members := []kmsg.GroupMetadataValueMember{{MemberID: "m", SessionTimeoutMillis: 7000}}
	m := replayed(newScript().fakeHost, []batch.Batch{
		batchOf((&kmsg.OffsetCommitKey{Group: "g", Topic: "t"}).AppendTo(nil), (&kmsg.OffsetCommitValue{Offset: 5}).AppendTo(nil)),
		batchOf(groupKey("g"), (&kmsg.GroupMetadataValue{Generation: 3, Protocol: new("range"), Members: members}).AppendTo(nil)),
		batchOf([]byte{0, 99}, []byte("from a later release")),
	})
	g := m.groups["g"]
	if got := g.offsets[partition{"t", 0}]; got.offset != 5 || got.leaderEpoch != -1 || got.expiresAt != noTimestamp {
		t.Errorf("got the offset %+v", got)
	}
	if c := g.membership; c.generation != 3 || c.state != Stable || c.leader.rebalanceTimeout != 7*time.Second {
		t.Errorf("got the group %+v", c.record())
	}
}

func TestADamagedRecordStopsTheLoad(t *testing.T) {
	for name, b := range map[string]batch.Batch{
		"no key":         batchOf(nil, []byte("x")),
		"a short offset": batchOf(offsetKey("g", partition{}), []byte{0, 3, 0}),
		"a short group":  batchOf(groupKey("g"), []byte{0, 3, 0}),
		"no protocol": batchOf(groupKey("g"),
			(&kmsg.GroupMetadataValue{Members: make([]kmsg.GroupMetadataValueMember, 1)}).AppendTo(nil)),
	} {
		if newScript().machine.Replay(b) == nil {
			t.Errorf("a record with %s was accepted", name)
		}
	}
}

func TestMembersCannotTakeMoreThanTheirShareOfMemory(t *testing.T) {
	s, half := newScript(), make([]byte, maxMemberBytes/2)
	join := func(group string) (err error) {
		s.machine.join(&Join{
			Caller: Caller{Group: group}, SessionTimeout: time.Minute, RebalanceTimeout: time.Minute,
			ProtocolType: "other", Protocols: []Protocol{{"p", half}},
		}, func(joined Joined) { err = joined.Err })
		s.settle()
		return err
	}
	if first, second := join("g"), join("h"); first != nil || !errors.Is(second, errMemberBytes) {
		t.Errorf("got %v and then %v", first, second)
	}
	s.advance(time.Minute)
	if join("h") != nil {
		t.Error("an expired member's memory is still counted")
	}
}
