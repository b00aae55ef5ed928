package cli

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strconv"

	"github.com/spf13/cobra"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

type nodeSummary struct {
	ID       int32  `json:"id"`
	Address  string `json:"address"`
	Running  bool   `json:"running"`
	Replicas int    `json:"replicas"`
	Leaders  int    `json:"leaders"`
}

func nodeList(f *clientFlags) *cobra.Command {
	return &cobra.Command{
		Use:     "list",
		Short:   "List the nodes, running or not, and how many partitions each holds and leads",
		Example: "  pawl node list",
		Args:    arguments(),
		RunE: f.withSession(func(s *session, _ []string) error {
			topics, check, err := s.observedTopics()
			if err != nil {
				return err
			}
			nodes, err := s.nodes()
			if err != nil {
				return err
			}
			countReplicas(nodes, topics)
			for i, n := range nodes {
				nodes[i].Running = n.Running && !slices.Contains(check.silent, n.ID)
			}
			return s.resultDespite(check.staleError(), nodes, func(p *page) {
				p.row("NODE", "ADDRESS", "STATE", "REPLICAS", "LEADERS")
				for _, n := range nodes {
					p.row(n.ID, n.Address, map[bool]string{true: "running", false: "down"}[n.Running], n.Replicas, n.Leaders)
				}
			})
		}),
	}
}

func countReplicas(nodes []nodeSummary, topics []kadm.TopicDetail) {
	held, led := map[int32]int{}, map[int32]int{}
	for _, t := range topics {
		for _, p := range t.Partitions {
			led[p.Leader]++
			for _, id := range p.Replicas {
				held[id]++
			}
		}
	}
	for i, n := range nodes {
		nodes[i].Replicas, nodes[i].Leaders = held[n.ID], led[n.ID]
	}
}

// nodes lists the cluster's nodes. countReplicas fills in their counts.
func (s *session) nodes() (nodes []nodeSummary, err error) {
	req := kmsg.NewPtrDescribeClusterRequest()
	req.IncludeFencedBrokers = true
	resp, err := req.RequestWith(s.bounded(), s.kafka)
	if err != nil {
		return nil, fmt.Errorf("listing nodes: %w", err)
	}
	for _, b := range resp.Brokers {
		nodes = append(nodes, nodeSummary{ID: b.NodeID, Address: net.JoinHostPort(b.Host, strconv.Itoa(int(b.Port))), Running: !b.IsFenced})
	}
	slices.SortFunc(nodes, func(a, b nodeSummary) int { return cmp.Compare(a.ID, b.ID) })
	return nodes, brokerError("listing nodes", kerr.ErrorForCode(resp.ErrorCode), orEmpty(resp.ErrorMessage))
}

func orEmpty(text *string) string { return *cmp.Or(text, new("")) }

func nodeRemove(f *clientFlags) *cobra.Command {
	var id int64
	return &cobra.Command{
		Use:   "remove ID",
		Short: "Forget a node that is stopped and holds no replica",
		Example: `  pawl topic reassign --retire 2    # and then stop node 2
  pawl node remove 2`,
		Args: arguments("ID"),
		PreRunE: func(_ *cobra.Command, args []string) (err error) {
			if id, err = strconv.ParseInt(args[0], 10, 32); err != nil {
				return Usagef("%q is not a node's id", args[0])
			}
			return nil
		},
		RunE: f.withSession(func(s *session, args []string) error {
			return s.forEach(args, func(name string) (string, error) {
				resp, err := (&kmsg.UnregisterBrokerRequest{BrokerID: int32(id)}).RequestWith(s.bounded(), s.kafka)
				if err != nil {
					return "", brokerError("node "+name, err, "")
				}
				return "removed", brokerError("node "+name, kerr.ErrorForCode(resp.ErrorCode), orEmpty(resp.ErrorMessage))
			})
		}),
	}
}
