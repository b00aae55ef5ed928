package embeddedetcd

import (
	"fmt"
	"strings"
	"testing"
)

const threePeers = "1=a:1,2=b:1,3=c:1"

func parse(t *testing.T, list string) Peers {
	t.Helper()
	peers, err := ParsePeers(list)
	must(t, err)
	return peers
}

func TestAListOfPeersIsCheckedAndHasOneSpelling(t *testing.T) {
	for list, want := range map[string]string{
		"2=Host-B:09093, 0=[0::1]:9093": "0=[::1]:9093,2=host-b:9093",
		"":                              "is not id=host:port",
		"1=a:1,":                        "is not id=host:port",
		"a:9093":                        "is not id=host:port",
		"-1=a:1":                        "is not a node id",
		"2147483648=a:1":                "is not a node id",
		"1=a":                           "is not host:port",
		"1=http://a:1":                  "is not host:port",
		"1=a/b:1":                       "is not host:port",
		"1=a:65536":                     "is not host:port",
		"1=a:0":                         "cannot be dialled",
		"1=:9093":                       "cannot be dialled",
		"1=0.0.0.0:9093":                "cannot be dialled",
		"1=a:1,01=b:1":                  "node 1 is listed twice",
		"1=a:1,2=A:1":                   "nodes 1 and 2 have the same address",
		"0=a:10,1=a:1,2=a:2,3=a:3,4=a:4,5=a:5,6=a:6,7=a:7,8=a:8,9=a:9": "more than 9 nodes",
	} {
		peers, err := ParsePeers(list)
		if got := fmt.Sprint(peers, err); !strings.Contains(got, want) {
			t.Errorf("%q: want %q, got %s", list, want, got)
		}
	}
}

// describe reads a node such as "member=B replaces=A led".
func describe(id int32, words string) status {
	s := status{Node: id, Peers: threePeers}
	for word := range strings.FieldsSeq(words) {
		switch key, value, _ := strings.Cut(word, "="); key {
		case "member":
			s.Cluster = value
		case "replaces":
			s.Replaces = append(s.Replaces, value)
		case "led":
			s.Leader = "leader:1"
		case "bound":
			s.Identity = "identity"
		case "restored":
			s.Restored = true
		case "single":
			s.Single = true
		case "peers":
			s.Peers = value
		}
	}
	return s
}

func TestAStartingNodeNeverFoundsASecondClusterNorJoinsTheWrongOne(t *testing.T) {
	for _, c := range []struct {
		self  int32
		nodes [3]string
		want  string
	}{
		{1, [3]string{"empty", "empty", "empty"}, "found"},
		{1, [3]string{"empty", "single", "empty"}, "found"},
		{2, [3]string{"empty", "empty", "empty"}, "wait node 1 to found"},
		{1, [3]string{"empty", "empty", "silent"}, "wait every node in --peers"},
		{1, [3]string{"empty", "empty", "peers=other"}, "wait all nodes to have the same --peers"},
		{1, [3]string{"empty", "empty", "bound"}, "wait node 3, whose directory"},
		{1, [3]string{"empty", "single", "single"}, "wait all but one"},
		{2, [3]string{"silent", "single", "single"}, "refuse nodes 2 and 3 both"},

		{1, [3]string{"empty", "silent", "member=A led"}, "join leader:1"},
		{1, [3]string{"empty", "empty", "member=A"}, "wait a quorum"},
		{1, [3]string{"bound", "member=A led", "silent"}, "join"},
		{1, [3]string{"bound", "empty", "silent"}, "wait a member"},
		{1, [3]string{"bound", "bound", "bound"}, "refuse it belongs to a cluster, but no node"},

		{1, [3]string{"member=A", "member=A", "silent"}, "restart"},
		{1, [3]string{"member=A", "member=B led", "member=A"}, "restart"},
		{1, [3]string{"member=A", "silent", "silent"}, "wait a quorum"},
		{1, [3]string{"member=A", "empty", "silent"}, "wait a quorum"},
		{1, [3]string{"member=A", "member=B led", "silent"}, "wait a quorum"},
		{1, [3]string{"member=A", "member=B", "member=C"}, "wait a quorum"},
		{1, [3]string{"member=A", "member=B", "member=B"}, "refuse it belongs to another cluster than nodes [2 3]"},
		{1, [3]string{"member=A displaced", "member=A led", "silent"}, "join"},
		{1, [3]string{"member=A displaced", "member=B led", "empty"}, "wait a quorum"},
		{1, [3]string{"member=A displaced", "empty", "empty"}, "wait a quorum"},

		{1, [3]string{"member=A restored", "member=A led", "member=A"}, "join"},
		{1, [3]string{"member=A restored", "member=A", "silent"}, "wait a quorum of the cluster's members to admit"},
		{1, [3]string{"member=A restored", "member=A", "member=A"}, "wait a quorum"},
		{1, [3]string{"member=A restored", "member=A restored", "silent"}, "wait a quorum"},
		{1, [3]string{"member=A restored", "member=A restored", "member=A"}, "restart"},
		{1, [3]string{"member=A restored", "member=A restored", "member=A led"}, "join"},
		{2, [3]string{"member=A restored", "member=A restored", "member=A"}, "wait a quorum"},
		{2, [3]string{"member=A restored", "member=A restored", "member=A restored"}, "restart"},
		{3, [3]string{"member=A restored", "member=A restored", "member=A restored"}, "wait a quorum"},

		{3, [3]string{"silent", "member=A", "member=B replaces=A recovered single"}, "found"},
		{3, [3]string{"silent", "silent", "member=B replaces=A recovered bound"}, "refuse its recovery was cut short"},
		{3, [3]string{"member=A", "member=A", "member=B replaces=A recovered"}, "refuse nodes [1 2] still run"},
		{
			3, [3]string{"member=C replaces=A", "silent", "member=B replaces=A recovered"},
			"refuse the cluster has been recovered without it",
		},
		{3, [3]string{"member=B replaces=A", "silent", "member=C replaces=A replaces=B recovered"}, "found"},
		{1, [3]string{"member=A", "silent", "member=B replaces=A"}, "refuse the cluster has been recovered without it"},
		{1, [3]string{"empty", "member=A led", "member=B replaces=A"}, "wait a quorum"},
	} {
		own := c.nodes[c.self-1]
		s := peerReport{
			peers: parse(t, threePeers), self: describe(c.self, own), voters: []int32{1, 2, 3},
			recovered: strings.Contains(own, "recovered"), displaced: strings.Contains(own, "displaced"),
		}
		for i, words := range c.nodes {
			if words == "silent" {
				s.silent = append(s.silent, words)
			} else if id := int32(i + 1); id != c.self {
				s.answers = append(s.answers, describe(id, words))
			}
		}
		next, err := s.plan()
		got := [...]string{wait: "wait", restart: "restart", found: "found", join: "join"}[next.action] + " " + next.detail
		if err != nil {
			got = "refuse " + err.Error()
		}
		if !strings.HasPrefix(got, c.want) {
			t.Errorf("node %d of %q: want %q, got %q", c.self, c.nodes, c.want, got)
		}
	}
}

func TestFilesThatAreBehindTheMembershipDoNotKeepANodeWaiting(t *testing.T) {
	for name, s := range map[string]peerReport{
		"no voters yet":        {},
		"voters that are gone": {voters: []int32{1, 4, 5}, answers: []status{describe(2, "member=A led")}},
	} {
		s.peers, s.self = parse(t, threePeers), describe(1, "member=A")
		if next, err := s.plan(); next.action != restart || err != nil {
			t.Errorf("%s: got %+v, %v", name, next, err)
		}
	}
}

func TestAnApplicantMustKnowTheCluster(t *testing.T) {
	for _, c := range []struct {
		node                 int32
		peers, members, want string
	}{
		{3, threePeers, "1=a:1", "c:1"},
		{3, "1=a:1,2=b:1,3=new:1", threePeers, "new:1"},
		{4, threePeers + ",4=d:1", threePeers, "node 4 is not in the members' --peers"},
		{3, "1=a:1,2=x:1,3=b:1", threePeers, "b:1 is the address of node 2"},
		{3, "1=a:1,2=x:1,3=y:1", threePeers, "its --peers is not that of the cluster"},
		{3, "1=a:1", threePeers, "malformed"},
	} {
		address, err := checkJoinRequest(joinRequest{status{Node: c.node, Peers: c.peers}, 1}, parse(t, threePeers), parse(t, c.members))
		if got := fmt.Sprint(address, err); !strings.Contains(got, c.want) || (err == nil) != (address == c.want) {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestAClusterOfThreeNeverRestsOnTwoVoters(t *testing.T) {
	for c, want := range map[[3]int]bool{
		{1, 1, 3}: false, {1, 2, 3}: true, {2, 1, 3}: true, {1, 1, 2}: true, {3, 0, 5}: false, {3, 1, 5}: true,
	} {
		if promotable(c[0], c[1], c[2]) != want {
			t.Errorf("with %d voters and %d ready of %d, promotion is not %t", c[0], c[1], c[2], want)
		}
	}
}
