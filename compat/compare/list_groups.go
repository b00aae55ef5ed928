package compare

import (
	"slices"
	"strings"

	"github.com/twmb/franz-go/pkg/kmsg"
)

var listGroups = kind{key: kmsg.ListGroups, weight: 4, generate: generateListGroups, normalize: normalizeListGroups, failsFrom: never}

func generateListGroups(w *world, version int16) kmsg.Request {
	request := &kmsg.ListGroupsRequest{Version: version}
	if w.chance(50) {
		request.StatesFilter = several(w, func() string { return oneOf(w, "Stable", "EMPTY", " empty ", preparing, completing, dead, "") })
	}
	if w.chance(40) {
		request.TypesFilter = several(w, func() string { return oneOf(w, "classic", "Classic", " classic", "consumer", "other", "") })
	}
	return request
}

// normalizeListGroups leaves out what earlier episodes left behind.
func normalizeListGroups(w *world, _ *peer, _ kmsg.Request, answer kmsg.Response) {
	listed := answer.(*kmsg.ListGroupsResponse)
	listed.Groups = append([]kmsg.ListGroupsResponseGroup(nil), slices.DeleteFunc(listed.Groups, func(g kmsg.ListGroupsResponseGroup) bool {
		return strings.HasPrefix(g.Group, prefix) && !strings.HasPrefix(g.Group, w.groupPrefix)
	})...)
}
