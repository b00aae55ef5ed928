package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var deleteGroups = kind{key: kmsg.DeleteGroups, weight: 6, generate: generateDeleteGroups, learn: learnDeleteGroups}

func generateDeleteGroups(w *world, version int16) kmsg.Request {
	return &kmsg.DeleteGroupsRequest{Version: version, Groups: w.groupNames()}
}

func learnDeleteGroups(w *world, x *exchange) {
	for _, deleted := range x.kafka.(*kmsg.DeleteGroupsResponse).Groups {
		if g := w.findGroup(deleted.Group); g != nil && deleted.ErrorCode == 0 {
			g.generation, g.pending = 0, nil
		}
	}
}
