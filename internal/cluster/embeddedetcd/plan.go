package embeddedetcd

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A status is what a node tells its peers of itself.
type status struct {
	Node  int32  `json:"node"`
	Peers string `json:"peers"`
	lineage
	// MemberID is 0 unless etcd runs.
	MemberID uint64 `json:"member,omitempty"`
	// Leader is the address of the member that it takes to lead.
	Leader string `json:"leader,omitempty"`
	// Identity and Single are the node.DataDirState of its data directory.
	Identity string `json:"identity,omitempty"`
	Single   bool   `json:"single,omitempty"`
	// Holds is how many committed entries of etcd's log it has on disk; 0 unless etcd runs.
	// Witnessed is what the other nodes last told it of the same, by node id.
	Holds     uint64           `json:"holds,omitempty"`
	Witnessed map[int32]uint64 `json:"witnessed,omitempty"`
	// Restored says that it has found its files to be an older copy, and does not run etcd.
	Restored bool `json:"restored,omitempty"`
	// Resigned is the id of its lease, if it wants that ended.
	Resigned int64 `json:"resigned,omitempty"`
}

// A survey is what one round of asking the peers has found.
type survey struct {
	peers Peers
	self  status
	// recovered says that this node is to found self.Cluster. displaced says that it
	// cannot go on as the member that it was: it has moved, or was removed.
	recovered, displaced bool
	// voters are the nodes that have a vote, according to this node's files.
	voters []int32

	answers []status // by node id
	silent  []string // for each of the other peers, who it is and why
}

type action int

const (
	wait action = iota
	restart
	found
	join
)

// A step is what a starting node should do next.
type step struct {
	action action
	// detail is what to wait for, or the address of the leader to join.
	detail string
}

// plan decides, or refuses.
func (s survey) plan() (step, error) {
	if err := s.checkLineage(); err != nil {
		return step{}, err
	}
	for _, other := range s.answers {
		if s.self.Single && other.Single {
			return step{}, fmt.Errorf("nodes %d and %d both have a single node's data, and two cannot be merged: start one of them with an empty directory",
				s.self.Node, other.Node)
		}
	}
	switch {
	case s.recovered:
		return step{action: found}, nil
	case s.self.Cluster == "" || s.displaced:
	case !s.self.Restored && !s.quorumAnswers():
		// etcd could do nothing yet, and one that comes up may know this node to be an older copy.
		return s.waitFor("a quorum of the cluster's members"), nil
	case !s.self.Restored || s.neededForQuorum():
		return step{action: restart}, nil
	}
	members := slices.DeleteFunc(slices.Clone(s.answers), func(other status) bool { return !s.couldJoin(other) })
	for _, other := range members {
		if other.Leader != "" && other.Leader != s.peers[s.self.Node] {
			return step{join, other.Leader}, nil
		}
	}
	if len(members) > 0 || s.self.Cluster != "" {
		return s.waitFor("a quorum of the cluster's members to admit this node (if most are lost for good, see `pawl cluster recover`)"), nil
	}
	return s.planFounding()
}

// fellows returns the answers from this node's own cluster.
func (s survey) fellows() []status {
	return slices.DeleteFunc(slices.Clone(s.answers), func(other status) bool { return other.Cluster != s.self.Cluster })
}

// quorumAnswers allows for files that are behind the membership, as they are if the
// node was killed just after a change of it: a leader is proof of a quorum.
func (s survey) quorumAnswers() bool {
	present := 0
	for _, node := range append(s.fellows(), s.self) {
		if node.Leader != "" {
			return true
		}
		if slices.Contains(s.voters, node.Node) {
			present++
		}
	}
	return present > len(s.voters)/2 || len(s.voters) == 0
}

// neededForQuorum reports whether a restored node must vote after all. When a whole
// cluster is restored from copies of different ages, too few sound voters are left to
// admit the rest. If every voter is present, no newer copy can turn up. Then just enough
// of the restored ones restart to make a quorum, in which every sound voter has a veto.
func (s survey) neededForQuorum() bool {
	ahead := 0
	for _, other := range s.answers {
		if other.Leader != "" {
			return false
		}
		if other.Cluster == s.self.Cluster && slices.Contains(s.voters, other.Node) && (!other.Restored || other.Node < s.self.Node) {
			ahead++
		}
	}
	absent := func(id int32) bool {
		return id != s.self.Node && !slices.ContainsFunc(s.answers, func(other status) bool { return other.Node == id })
	}
	return ahead <= len(s.voters)/2 && !slices.ContainsFunc(s.voters, absent)
}

// couldJoin reports whether other is in a cluster that may be this node's.
func (s survey) couldJoin(other status) bool {
	replaced := slices.ContainsFunc(s.answers, func(third status) bool { return slices.Contains(third.Replaces, other.Cluster) })
	return other.Cluster != "" && !replaced && (s.self.Cluster == "" || s.self.Cluster == other.Cluster)
}

// checkLineage refuses a directory whose etcd is not that of the peers.
func (s survey) checkLineage() error {
	if s.recovered && s.self.Identity != "" {
		return errors.New("its recovery was cut short: run `pawl cluster recover` again")
	}
	strangers := map[string][]int32{}
	for _, other := range s.answers {
		if s.self.Cluster == "" || other.Cluster == "" || other.Cluster == s.self.Cluster {
			continue
		}
		outdated := slices.Contains(s.self.Replaces, other.Cluster)
		sibling := slices.ContainsFunc(other.Replaces, func(old string) bool { return slices.Contains(s.self.Replaces, old) })
		if slices.Contains(other.Replaces, s.self.Cluster) || s.recovered && sibling && !outdated {
			return fmt.Errorf("the cluster has been recovered without it, as node %d tells: to join, start with an empty directory", other.Node)
		}
		// One stranger may be the one that is wrong.
		nodes := append(strangers[other.Cluster], other.Node)
		strangers[other.Cluster] = nodes
		if len(nodes) <= len(s.peers)/2 && (outdated || len(nodes) < len(s.peers)-1) {
			continue
		}
		if outdated {
			return fmt.Errorf("nodes %v still run the cluster from which it was recovered: stop them, and empty either their directories or this one", nodes)
		}
		return fmt.Errorf("it belongs to another cluster than nodes %v do: to join them, start with an empty directory", nodes)
	}
	return nil
}

// planFounding needs every peer's word that there is no cluster. Most of them would
// not do: two wiped nodes look just like two new ones.
func (s survey) planFounding() (step, error) {
	switch {
	case len(s.silent) > 0 && s.self.Identity != "":
		return s.waitFor("a member of the cluster to admit this node"), nil
	case len(s.silent) > 0:
		return s.waitFor("every node in --peers, to found a new cluster; or for the members of one that exists"), nil
	case s.self.Identity != "":
		return step{}, errors.New("it belongs to a cluster, but no node in --peers has that cluster's metadata: does it use --etcd?")
	}
	singles := 0
	for _, other := range s.answers {
		if other.Single {
			singles++
		}
		switch {
		case other.Identity != "" || other.Cluster != "":
			return s.waitFor(fmt.Sprintf("node %d, whose directory belongs to another cluster", other.Node)), nil
		case other.Peers != s.self.Peers:
			return s.waitFor(fmt.Sprintf("all nodes to have the same --peers: node %d has %s", other.Node, other.Peers)), nil
		case singles > 1:
			return s.waitFor("all but one of the nodes that have a single node's data to start empty"), nil
		}
	}
	if founder := s.peers.IDs()[0]; founder != s.self.Node {
		return s.waitFor(fmt.Sprintf("node %d to found the cluster", founder)), nil
	}
	return step{action: found}, nil
}

func (s survey) waitFor(what string) step {
	return step{wait, strings.Join(append([]string{what}, s.silent...), "; ")}
}
