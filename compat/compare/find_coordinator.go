package compare

import (
	"cmp"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

var findCoordinator = kind{
	key: kmsg.FindCoordinator, weight: 7, generate: generateFindCoordinator, normalize: normalizeFindCoordinator, failsFrom: 1,
}

func generateFindCoordinator(w *world, version int16) kmsg.Request {
	request := &kmsg.FindCoordinatorRequest{Version: version, CoordinatorKey: w.group().name, CoordinatorKeys: w.groupNames()}
	if w.chance(40) {
		request.CoordinatorType = oneOf[int8](w, 2, 3, -1) // the first is for share groups
	}
	return request
}

func normalizeFindCoordinator(_ *world, p *peer, _ kmsg.Request, answer kmsg.Response) {
	found := answer.(*kmsg.FindCoordinatorResponse)
	p.hideAddress(&found.Host, &found.Port)
	for i := range found.Coordinators {
		p.hideAddress(&found.Coordinators[i].Host, &found.Coordinators[i].Port)
	}
}

// awaitGroups returns when the broker has created and loaded its offsets topic. It deletes the group with the
// empty name, which is the only group that episodes share.
func (p *peer) awaitGroups() error {
	for deadline := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		found, err := ask[*kmsg.FindCoordinatorResponse](p, &kmsg.FindCoordinatorRequest{})
		if err != nil {
			return err
		}
		if err := p.settle(); err != nil {
			return err
		}
		listed, err := ask[*kmsg.ListGroupsResponse](p, &kmsg.ListGroupsRequest{})
		if err != nil {
			return err
		}
		refusal := kerr.ErrorForCode(cmp.Or(found.ErrorCode, listed.ErrorCode))
		if refusal == nil {
			_, err := ask[*kmsg.DeleteGroupsResponse](p, &kmsg.DeleteGroupsRequest{Groups: []string{""}})
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("%s coordinates no groups: %w", p.name, refusal)
		}
	}
}
