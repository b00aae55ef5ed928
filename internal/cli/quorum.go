package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"sync"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// A quorumCheck says whether the cluster's metadata is current. Without a quorum, the metadata cannot record
// that a node has died, so the nodes are asked directly.
type quorumCheck struct {
	stale  []int32 // the nodes that cannot confirm their metadata with a quorum
	silent []int32 // set only with stale: the registered nodes that did not answer
}

// checkQuorum asks every live node, since any of them may be the one that describes the
// cluster. From then on the session avoids the nodes that the check calls silent.
func (s *session) checkQuorum() (check quorumCheck, err error) {
	cluster, err := s.admin.BrokerMetadata(s.bounded())
	if err != nil {
		return check, fmt.Errorf("listing nodes: %w", err)
	}
	timeout := min(s.timeout, maxDialTime)
	ctx, cancel := context.WithTimeout(s.ctx, timeout)
	defer cancel()
	answers := make([]kmsg.Response, len(cluster.Brokers))
	var asking sync.WaitGroup
	for i, node := range cluster.Brokers {
		asking.Go(func() {
			resp, err := s.kafka.Broker(int(node.NodeID)).Request(ctx, controller.NewCatchUpRequest(int32(timeout.Milliseconds()/2)))
			if err == nil {
				answers[i] = resp
			}
		})
	}
	asking.Wait()
	var silentAddresses []string
	for i, node := range cluster.Brokers {
		if answers[i] == nil {
			check.silent = append(check.silent, node.NodeID)
			silentAddresses = append(silentAddresses, net.JoinHostPort(node.Host, strconv.Itoa(int(node.Port))))
		} else if answers[i].(*kmsg.ListPartitionReassignmentsResponse).ErrorCode == kerr.RequestTimedOut.Code {
			check.stale = append(check.stale, node.NodeID)
		}
	}
	if len(check.stale) == 0 {
		return quorumCheck{}, s.ctx.Err() // the cluster judges its nodes better than one client can
	}
	return check, s.avoid(silentAddresses)
}

// avoid gives the session a client that does not dial these addresses. Otherwise a
// request that any node could answer might spend the whole timeout on a frozen one.
func (s *session) avoid(addresses []string) error {
	dial := s.dial
	s.dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		if slices.Contains(addresses, address) {
			return nil, &net.OpError{Op: "dial", Net: network, Err: errors.New(address + " does not answer")}
		}
		return dial(ctx, network, address)
	}
	client, err := s.newClient()
	if err != nil {
		return err
	}
	s.kafka.Close()
	s.use(client)
	return nil
}

// staleError returns an error if the command's results may be out of date.
func (c quorumCheck) staleError() error {
	if len(c.stale) == 0 {
		return nil
	}
	observed := "every node answers"
	if len(c.silent) > 0 {
		observed = "the nodes that do not answer (" + joined(c.silent) + ") are shown as down"
	}
	return fmt.Errorf("the metadata has no quorum, as seen from node %s, so leaders and in-sync replicas may be out of date; %s: "+
		"start the stopped nodes, or restore the connection to etcd", joined(c.stale), observed)
}

// observedTopics is like topics, but removes silent nodes from the leaders and ISRs. It also removes offline
// replicas from the ISRs, since the controller may not have done that yet.
func (s *session) observedTopics(names ...string) ([]kadm.TopicDetail, quorumCheck, error) {
	check, err := s.checkQuorum()
	if err != nil {
		return nil, check, err
	}
	topics, err := s.topics(names...)
	for _, t := range topics {
		for index, p := range t.Partitions {
			if slices.Contains(check.silent, p.Leader) {
				p.Leader = meta.NoLeader
			}
			p.ISR = meta.Except(p.ISR, slices.Concat(check.silent, p.OfflineReplicas)...)
			t.Partitions[index] = p
		}
	}
	return topics, check, err
}
