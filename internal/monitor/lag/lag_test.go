package lag

import (
	"slices"
	"testing"

	"github.com/twmb/franz-go/pkg/kmsg"
)

func TestWhichPartitionsCount(t *testing.T) {
	assignment := kmsg.ConsumerMemberAssignment{Topics: []kmsg.ConsumerMemberAssignmentTopic{{Topic: "t", Partitions: []int32{-1, 1, 9}}}}
	members := []Member{{"m", assignment.AppendTo(nil)}, {"unassigned", nil}, {"garbled", []byte{0, 0, 127}}}
	first, second := Partition{"t", 0}, Partition{"t", 1}
	commits := []Commit{{first, 5}, {second, -1}, {Partition{"deleted", 0}, 1}}
	for name, c := range map[string]struct {
		group Group
		want  []Position
	}{
		"consumers with no commit": {Group{"consumer", members, nil}, []Position{{first, Unknown, ""}, {second, Unknown, "m"}}},
		"stopped consumers":        {Group{"consumer", nil, commits}, []Position{{first, 5, ""}, {second, Unknown, ""}}},
		"no subscription":          {Group{"", nil, commits}, []Position{{first, 5, ""}}},
		"another protocol":         {Group{"connect", members, nil}, nil},
	} {
		got := c.group.Positions(func(topic string) int { return map[string]int{"t": 2}[topic] })
		slices.SortFunc(got, Compare)
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestLagCountsFromTheCommitOrElseFromTheStart(t *testing.T) {
	for _, c := range []struct{ committed, start, end, want int64 }{
		{4, Unknown, 10, 6}, {1, 3, 10, 9}, {12, 3, 10, 0}, {Unknown, 3, 10, 7}, {Unknown, Unknown, 10, Unknown}, {4, 3, Unknown, Unknown},
	} {
		if got := (Position{Committed: c.committed}).Lag(c.start, c.end); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}
