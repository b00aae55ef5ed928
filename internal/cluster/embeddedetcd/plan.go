package embeddedetcd

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// A status is what a node tells its peers about itself.
type status struct {
	Node  int32  `json:"node"`
	Peers string `json:"peers"`
	lineage
	// MemberID is 0 unless etcd runs.
	MemberID uint64 `json:"member,omitempty"`
	// Leader is the address of etcd's leader, as far as the node knows.
	Leader string `json:"leader,omitempty"`
	// Identity and Single are the node.DataDirState of its data directory.
	Identity string `json:"identity,omitempty"`
	Single   bool   `json:"single,omitempty"`
	// Committed is how many committed entries of etcd's log the node has on disk, or 0 if etcd is not running.
	// Witnessed holds the same figure for each other node, as that node last reported it.
	Committed uint64           `json:"holds,omitempty"`
	Witnessed map[int32]uint64 `json:"witnessed,omitempty"`
	// Restored says that the node's files are an older copy, so it is not running etcd.
	Restored bool `json:"restored,omitempty"`
	// Resigned is the id of the node's lease, if the node asks for it to be revoked.
	Resigned int64 `json:"resigned,omitempty"`
}

// A peerReport is the result of asking every peer for its status once.
type peerReport struct {
	peers Peers
	self  status
	// recovered says that this node is to found self.Cluster, after `pawl cluster recover`. displaced says that
	// it needs a new member id, because its address has changed or its member was removed.
	recovered, displaced bool
	// voters are the nodes that have a vote, according to this node's files.
	voters []int32

	answers []status // by node id
	silent  []string // for each peer that did not answer, its address and the error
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

// plan chooses the next step, or returns why the data directory cannot be used. It has no I/O.
func (s peerReport) plan() (step, error) {
	if err := s.checkLineage(); err != nil {
		return step{}, err
	}
	for _, other := range s.answers {
		if s.self.Single && other.Single {
			return step{}, fmt.Errorf("nodes %d and %d both have a single node's data, and two cannot "+
				"be merged: start one of them with an empty directory",
				s.self.Node, other.Node)
		}
	}
	switch {
	case s.recovered:
		return step{action: found}, nil
	case s.self.Cluster == "" || s.displaced:
	case !s.self.Restored && !s.quorumAnswers():
		// Without a quorum etcd is of no use, and a peer that starts later may know that our files are an older
		// copy.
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
		return s.waitFor("a quorum of the cluster's members to admit this node (if " +
			"most are lost for good, see `pawl cluster recover`)"), nil
	}
	return s.planFounding()
}

// sameCluster returns the answers from members of this node's cluster.
func (s peerReport) sameCluster() []status {
	return slices.DeleteFunc(slices.Clone(s.answers), func(other status) bool { return other.Cluster != s.self.Cluster })
}

// quorumAnswers reports whether most voters answered. A known leader also proves a quorum. That matters if the
// node was killed just after a change of membership, and its files still list the old voters.
func (s peerReport) quorumAnswers() bool {
	present := 0
	for _, node := range append(s.sameCluster(), s.self) {
		if node.Leader != "" {
			return true
		}
		if slices.Contains(s.voters, node.Node) {
			present++
		}
	}
	return present > len(s.voters)/2 || len(s.voters) == 0
}

// neededForQuorum reports whether a restored node must vote despite its older files. When a whole cluster is
// restored from copies of different ages, too few up-to-date voters are left to admit the rest. If every voter
// is present, no newer copy can appear. Then just enough restored nodes restart to make a quorum, so that no
// leader can be elected without the vote of every up-to-date voter.
func (s peerReport) neededForQuorum() bool {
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
func (s peerReport) couldJoin(other status) bool {
	replaced := slices.ContainsFunc(s.answers, func(third status) bool { return slices.Contains(third.Replaces, other.Cluster) })
	return other.Cluster != "" && !replaced && (s.self.Cluster == "" || s.self.Cluster == other.Cluster)
}

// checkLineage refuses a data directory that belongs to a different etcd cluster than the peers do.
func (s peerReport) checkLineage() error {
	if s.recovered && s.self.Identity != "" {
		return errors.New("its recovery was cut short: run `pawl cluster recover` again")
	}
	foreign := map[string][]int32{}
	for _, other := range s.answers {
		if s.self.Cluster == "" || other.Cluster == "" || other.Cluster == s.self.Cluster {
			continue
		}
		outdated := slices.Contains(s.self.Replaces, other.Cluster)
		sibling := slices.ContainsFunc(other.Replaces, func(old string) bool { return slices.Contains(s.self.Replaces, old) })
		if slices.Contains(other.Replaces, s.self.Cluster) || s.recovered && sibling && !outdated {
			return fmt.Errorf("the cluster has been recovered without it, as node %d tells: to join, start with an empty directory",
				other.Node)
		}
		// If only a minority is in another cluster, those nodes may be the misplaced ones.
		nodes := append(foreign[other.Cluster], other.Node)
		foreign[other.Cluster] = nodes
		if len(nodes) <= len(s.peers)/2 && (outdated || len(nodes) < len(s.peers)-1) {
			continue
		}
		if outdated {
			return fmt.Errorf("nodes %v still run the cluster from which it was recovered: "+
				"stop them, and empty either their directories or this one", nodes)
		}
		return fmt.Errorf("it belongs to another cluster than nodes %v do: to join them, start with an empty directory", nodes)
	}
	return nil
}

// planFounding founds a cluster only if every listed peer confirms that it has none. With a mere majority, two
// nodes that had lost their disks could form a new, empty cluster while the node with the data was down.
func (s peerReport) planFounding() (step, error) {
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

func (s peerReport) waitFor(what string) step {
	return step{wait, strings.Join(append([]string{what}, s.silent...), "; ")}
}
