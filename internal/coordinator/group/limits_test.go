package group

import (
	"slices"
	"strings"
	"testing"
)

func TestAssignmentsCountTowardsTheMembersMemory(t *testing.T) {
	s := newScript()
	s.run("join A")
	s.machine.memberBytes = maxMemberBytes - 100 // as if other groups held the rest
	if got := s.run("sync A A=" + strings.Repeat("x", 101)); !slices.Equal(got, []string{"A: GROUP_MAX_SIZE_REACHED"}) {
		t.Errorf("an assignment over the limit gave %q", got)
	}
	for range 2 { // the second takes the first's room
		s.run("join A")
		if got := s.run("sync A A=" + strings.Repeat("x", 100)); len(got) != 2 || s.machine.memberBytes != maxMemberBytes {
			t.Errorf("an assignment at the limit gave %q, and left %d bytes", got, maxMemberBytes-s.machine.memberBytes)
		}
	}
}
