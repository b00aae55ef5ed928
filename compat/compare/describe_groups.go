package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var describeGroups = kind{key: kmsg.DescribeGroups, weight: 7, generate: generateDescribeGroups, failsFrom: 6}

func generateDescribeGroups(w *world, version int16) kmsg.Request {
	request := &kmsg.DescribeGroupsRequest{Version: version, Groups: w.groupNames(), IncludeAuthorizedOperations: w.chance(40)}
	if w.chance(40) {
		request.Groups = append(request.Groups, w.groupPrefix+"absent")
	}
	return request
}

func (g *group) describeRequest() kmsg.Request {
	return &kmsg.DescribeGroupsRequest{Version: 5, Groups: []string{g.name}}
}

// pairMembers pairs the member ids of the two brokers. It relies on a step adding at most one member.
func (m *ids) pairMembers(kafka, pawl kmsg.DescribeGroupsResponseGroup) {
	for _, k := range kafka.Members {
		for _, p := range pawl.Members {
			m.pair(k.MemberID, p.MemberID)
		}
	}
}
