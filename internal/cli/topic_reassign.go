package cli

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/placement"
	"github.com/pawlmq/pawl/internal/concurrency/worker"
)

const reassignmentPoll = 200 * time.Millisecond

func idOfMove(m placement.Move) partitionID { return partitionID{m.Topic, m.Partition} }

type reassignFlags struct {
	partitions, to, nodes, retire []int32
	replicas                      int
	cancel, dryRun, noWait        bool
}

func topicReassign(f *clientFlags) *cobra.Command {
	var r reassignFlags
	cmd := &cobra.Command{
		Use:   "reassign [TOPIC...]",
		Short: "Move replicas, as when a node is added or retired",
		Long: `Move the replicas of the given topics, or of all, and wait until they have moved.
A new replica catches up before an old one goes. Ctrl-C ends only the waiting.
With no flag that says where to, it lists the moves in progress.`,
		Example: `  pawl topic reassign --nodes 1,2,3,4 --dry-run    # give the new node 4 its share
  pawl topic reassign --retire 2                   # empty node 2
  pawl topic reassign orders --replicas 3
  pawl topic reassign orders --partition 0 --to 3,1,2
  pawl topic reassign orders --cancel`,
		ValidArgsFunction: f.completeTopics,
		PreRunE: func(cmd *cobra.Command, topics []string) error {
			if len(topics) == 0 && len(r.to)+len(r.partitions) > 0 {
				return Usagef("--to and --partition need a TOPIC")
			}
			return requirePositive(cmd, "replicas")
		},
		RunE: f.withSession(r.run),
	}
	flags := cmd.Flags()
	addNodesFlag(cmd, &r.nodes, "nodes", "spread replicas and leaders evenly over the nodes with these `ids`, and no others")
	addNodesFlag(cmd, &r.retire, "retire", "move every replica off the nodes with these `ids`")
	addNodesFlag(cmd, &r.to, "to", "exactly the nodes with these `ids`; the first should lead")
	flags.IntVarP(&r.replicas, "replicas", "r", 0, "a new `count` of replicas for each partition")
	addPartitionFlag(cmd, &r.partitions)
	flags.BoolVar(&r.cancel, "cancel", false, "call off the moves in progress")
	flags.BoolVar(&r.dryRun, "dry-run", false, "show the moves, and make none")
	flags.BoolVar(&r.noWait, "no-wait", false, "exit once the moves have begun")
	cmd.MarkFlagsMutuallyExclusive("nodes", "retire", "to", "cancel")
	cmd.MarkFlagsMutuallyExclusive("replicas", "to", "cancel")
	return cmd
}

func addNodesFlag(cmd *cobra.Command, ids *[]int32, name, usage string) {
	cmd.Flags().Int32SliceVar(ids, name, nil, usage)
	cmd.Flag(name).DefValue = "" // help would show []
}

func addPartitionFlag(cmd *cobra.Command, numbers *[]int32) {
	cmd.Flags().Int32SliceVarP(numbers, "partition", "p", nil, "only the partitions with these `numbers`")
	cmd.Flag("partition").DefValue = ""
}

// movablePartitions is like partitionsOf, but when no topic is named it leaves out the schedule topics, which
// move with their targets.
func (s *session) movablePartitions(topics []string, numbers []int32) ([]kadm.PartitionDetail, error) {
	partitions, err := s.partitionsOf(topics, numbers)
	return slices.DeleteFunc(partitions, func(p kadm.PartitionDetail) bool {
		return len(topics) == 0 && strings.HasPrefix(p.Topic, meta.ScheduleTopicPrefix)
	}), err
}

func (r *reassignFlags) run(s *session, topics []string) error {
	partitions, err := s.movablePartitions(topics, r.partitions)
	if err != nil {
		return err
	}
	moves, err := s.movesInProgress(setOf(partitions))
	switch {
	case err != nil:
		return err
	case r.cancel:
		for i, m := range moves {
			moves[i].From, moves[i].To = m.To, m.From
		}
	case len(r.to)+len(r.nodes)+len(r.retire)+r.replicas == 0:
		return s.showMoves(nil, moves, "No partition is moving.")
	case len(moves) > 0:
		return fmt.Errorf("%v is moving already: wait for it, or call it off with --cancel", idOfMove(moves[0]))
	default:
		if moves, err = r.plan(s, partitions); err != nil {
			return err
		}
	}
	if !r.dryRun && len(moves) > 0 {
		moves, err = s.beginMoves(moves, r.cancel)
	}
	err = s.showMoves(err, moves, "Nothing was moved.")
	if err != nil && !errors.Is(err, errReaderLeft) || r.dryRun || r.noWait {
		return err
	}
	return s.awaitMoves(moves)
}

func (r *reassignFlags) plan(s *session, partitions []kadm.PartitionDetail) ([]placement.Move, error) {
	brokers, err := s.admin.ListBrokers(s.bounded())
	if err != nil {
		return nil, fmt.Errorf("listing nodes: %w", err)
	}
	running := brokers.NodeIDs()
	if absent := meta.Except(r.nodes, running...); len(absent) > 0 {
		return nil, fmt.Errorf("node %d is not running: the running nodes are %s", absent[0], joined(running))
	}
	moves := make([]placement.Move, len(partitions))
	for i, p := range partitions {
		moves[i] = placement.Move{Topic: p.Topic, Partition: p.Partition, From: p.Replicas, To: r.to}
	}
	if len(r.nodes) > 0 {
		err = placement.Cluster{Available: r.nodes}.Balance(moves, r.replicas)
	} else if len(r.to) == 0 {
		err = placement.Cluster{Available: meta.Except(running, r.retire...)}.Replace(moves, r.retire, r.replicas)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: add a node, or lower the count with --replicas", err)
	}
	return slices.DeleteFunc(moves, func(m placement.Move) bool { return slices.Equal(m.From, m.To) }), nil
}

func (s *session) showMoves(failure error, moves []placement.Move, none string) error {
	return s.resultDespite(failure, append([]placement.Move{}, moves...), func(p *page) {
		if len(moves) == 0 {
			p.line("%s", none)
			return
		}
		p.row("TOPIC", "PARTITION", "FROM", "TO")
		for _, m := range moves {
			p.row(m.Topic, m.Partition, joined(m.From), joined(m.To))
		}
	})
}

func (s *session) movesInProgress(partitions kadm.TopicsSet) (moves []placement.Move, err error) {
	listed, err := s.admin.ListPartitionReassignments(s.bounded(), partitions)
	if err != nil {
		return nil, fmt.Errorf("listing the moves in progress: %w", err)
	}
	for _, m := range listed.Sorted() {
		from, to := meta.Except(m.Replicas, m.AddingReplicas...), meta.Except(m.Replicas, m.RemovingReplicas...)
		moves = append(moves, placement.Move{Topic: m.Topic, Partition: m.Partition, From: from, To: to})
	}
	return moves, nil
}

// beginMoves starts or cancels the moves, and returns those that the cluster accepted.
func (s *session) beginMoves(moves []placement.Move, cancel bool) (begun []placement.Move, err error) {
	var req kadm.AlterPartitionAssignmentsReq
	for _, m := range moves {
		if cancel {
			m.To = nil
		}
		req.Assign(m.Topic, m.Partition, m.To)
	}
	answers, err := s.admin.AlterPartitionAssignments(s.bounded(), req)
	if err != nil {
		return nil, fmt.Errorf("moving replicas: %w", err)
	}
	for _, m := range moves {
		answer := answers[m.Topic][m.Partition]
		err = errors.Join(err, brokerError(idOfMove(m).String(), answer.Err, answer.ErrMessage))
		if answer.Err == nil {
			begun = append(begun, m)
		}
	}
	return begun, err
}

func (s *session) awaitMoves(moves []placement.Move) error {
	var done atomic.Int64
	defer startProgress(s.stderr, func() string {
		return fmt.Sprintf("%d of %s moved", done.Load(), counted(len(moves), "partition"))
	})()
	for left := moves; ; done.Store(int64(len(moves) - len(left))) {
		var partitions kadm.TopicsSet
		for _, m := range left {
			partitions.Add(m.Topic, m.Partition)
		}
		var err error
		if left, err = s.movesInProgress(partitions); err != nil || len(left) == 0 {
			return err
		}
		if !worker.Sleep(s.ctx, reassignmentPoll) {
			return s.ctx.Err()
		}
	}
}

func topicElect(f *clientFlags) *cobra.Command {
	var numbers []int32
	var unclean, all bool
	cmd := &cobra.Command{
		Use:   "elect [TOPIC...]",
		Short: "Give leadership back to each partition's first replica",
		Long:  "Give the leadership of the given topics, or of all, back to each partition's first replica, if that is in sync.",
		Example: `  pawl topic elect
  pawl topic elect orders --partition 2 --unclean`,
		ValidArgsFunction: f.completeTopics,
		PreRunE: func(_ *cobra.Command, topics []string) error {
			switch {
			case all && len(topics) > 0:
				return Usagef("--all takes no TOPIC")
			case len(topics) == 0 && (unclean && !all || len(numbers) > 0):
				return Usagef("--unclean and --partition need a TOPIC; --unclean also takes --all")
			}
			return nil
		},
		RunE: f.withSession(func(s *session, topics []string) error {
			partitions, err := s.movablePartitions(topics, numbers)
			if err != nil {
				return err
			}
			elected, err := s.elect(partitions, unclean)
			return s.resultDespite(err, elected, func(p *page) { p.line("%s got a new leader.", counted(len(elected), "partition")) })
		}),
	}
	addPartitionFlag(cmd, &numbers)
	cmd.Flags().BoolVar(&unclean, "unclean", false,
		"accept the loss of acknowledged records: give a partition with no leader its longest running replica, "+
			"and have replicas that are ahead of their leader follow it")
	cmd.Flags().BoolVar(&all, "all", false, "with --unclean: every topic, the coordinators' too")
	return cmd
}

func (s *session) elect(partitions []kadm.PartitionDetail, unclean bool) (elected []partitionID, err error) {
	elected = []partitionID{}
	if len(partitions) == 0 {
		return elected, nil
	}
	how := kadm.ElectPreferredReplica
	if unclean {
		how = kadm.ElectLiveReplica
	}
	answers, err := s.admin.ElectLeaders(s.bounded(), how, setOf(partitions))
	if err != nil {
		return elected, fmt.Errorf("electing leaders: %w", err)
	}
	for _, p := range partitions {
		answer, ok := answers[p.Topic][p.Partition]
		if ok && answer.Err == nil {
			elected = append(elected, idOf(p))
		} else if !errors.Is(answer.Err, kerr.ElectionNotNeeded) {
			err = errors.Join(err, brokerError(idOf(p).String(), answer.Err, answer.ErrMessage))
		}
	}
	return elected, err
}
