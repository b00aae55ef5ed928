package compare

import (
	"reflect"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// plantedInGroups show that an episode reaches rebalances of several members, and fencing.
var plantedInGroups = map[string]func(kmsg.Response){
	".LeaderID: Kafka": plant(func(r *kmsg.JoinGroupResponse) {
		if r.ErrorCode == 0 {
			r.LeaderID = r.MemberID
		}
	}),
	".MemberAssignment: Kafka": plant(func(r *kmsg.SyncGroupResponse) { r.MemberAssignment = []byte{} }),
	"Kafka 82 FENCED_INSTANCE_ID, Pawl 25": func(answer kmsg.Response) {
		replaceFencing(reflect.ValueOf(answer).Elem().FieldByName("ErrorCode"))
	},
}

func replaceFencing(code reflect.Value) {
	if code.IsValid() && code.Int() == int64(kerr.FencedInstanceID.Code) {
		code.SetInt(int64(kerr.UnknownMemberID.Code))
	}
}

func testPlantedGroupFaultsAreFound(t *testing.T, options Options) {
	runWithFaults(t, options, plantedInGroups)
}
