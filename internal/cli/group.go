package cli

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/monitor/lag"
)

type groupSummary struct {
	Name        string `json:"name"`
	State       string `json:"state"`
	Coordinator int32  `json:"coordinator"`
}

func groupList(f *clientFlags) *cobra.Command {
	return &cobra.Command{
		Use:     "list",
		Short:   "List groups",
		Example: "  pawl group list",
		Args:    arguments(),
		RunE: f.withSession(func(s *session, _ []string) error {
			groups, err := s.admin.ListGroups(s.bounded())
			listed := []groupSummary{}
			for _, g := range groups.Sorted() {
				listed = append(listed, groupSummary{g.Group, g.State, g.Coordinator})
			}
			return s.resultDespite(brokerError("listing groups", err, ""), listed, func(p *page) {
				p.row("GROUP", "STATE", "COORDINATOR")
				for _, g := range listed {
					p.row(g.Name, g.State, g.Coordinator)
				}
			})
		}),
	}
}

type groupDescription struct {
	groupSummary
	Protocol   string         `json:"protocol"`
	Lag        int64          `json:"lag"`
	Members    []groupMember  `json:"members"`
	Partitions []partitionLag `json:"partitions"`
}

type groupMember struct {
	ID         string  `json:"id"`
	InstanceID *string `json:"instanceId,omitempty"`
	ClientID   string  `json:"clientId"`
	Host       string  `json:"host"`
}

// A partitionLag has -1 for what is not known.
type partitionLag struct {
	partitionID
	Committed int64  `json:"committed"`
	EndOffset int64  `json:"endOffset"`
	Lag       int64  `json:"lag"`
	Member    string `json:"member,omitempty"`
}

func groupDescribe(f *clientFlags) *cobra.Command {
	return &cobra.Command{
		Use:               "describe GROUP...",
		Short:             "Show groups' members, offsets and lag",
		Example:           "  pawl group describe billing",
		Args:              arguments("GROUP..."),
		ValidArgsFunction: f.completeGroups,
		RunE: f.withSession(func(s *session, names []string) (err error) {
			described := []groupDescription{}
			for _, name := range names {
				d, failure := s.describeGroup(name)
				err = errors.Join(err, groupError(name, failure, ""))
				if d != nil {
					described = append(described, *d)
				}
			}
			return s.resultDespite(err, described, func(p *page) { showEach(p, described) })
		}),
	}
}

// findGroup fails with GroupIDNotFound if there is no such group.
func (s *session) findGroup(name string) (kadm.DescribedGroup, error) {
	groups, err := s.admin.DescribeGroups(s.bounded(), name)
	if err == nil && groups[name].State == "Dead" && groups[name].Err == nil {
		err = kerr.GroupIDNotFound
	}
	return groups[name], errors.Join(err, groups[name].Err)
}

// describeGroup may return a description with an error, if some lag is not known.
func (s *session) describeGroup(name string) (*groupDescription, error) {
	g, err := s.findGroup(name)
	if err != nil {
		return nil, err
	}
	positions, partitions, err := s.positionsOf(g)
	if err != nil {
		return nil, err
	}
	d := &groupDescription{groupSummary{name, g.State, g.Coordinator.NodeID}, g.Protocol, 0, []groupMember{}, []partitionLag{}}
	for _, m := range g.Members {
		d.Members = append(d.Members, groupMember{m.MemberID, m.InstanceID, m.ClientID, strings.TrimPrefix(m.ClientHost, "/")})
	}
	spans, err := s.spansOf(withLeaders(partitions), readUncommitted)
	for _, p := range positions {
		id := partitionID{p.Topic, p.Index}
		held, ok := spans[id]
		if !ok {
			held = span{lag.Unknown, lag.Unknown}
			err = cmp.Or(err, brokerError(id.String(), kerr.LeaderNotAvailable, ""))
		}
		row := partitionLag{id, p.Committed, held.end, p.Lag(held.start, held.end), p.Member}
		d.Partitions, d.Lag = append(d.Partitions, row), d.Lag+max(row.Lag, 0)
	}
	return d, err
}

// positionsOf returns a group's position in each of its partitions, sorted, and those partitions.
func (s *session) positionsOf(g kadm.DescribedGroup) (positions []lag.Position, partitions []kadm.PartitionDetail, err error) {
	ctx := s.bounded()
	committed, err := s.admin.FetchOffsets(ctx, g.Group)
	if err = errors.Join(err, committed.Error()); err != nil {
		return nil, nil, err
	}
	group := lag.Group{ProtocolType: g.ProtocolType}
	committed.Each(func(o kadm.OffsetResponse) {
		group.Commits = append(group.Commits, lag.Commit{Partition: lag.Partition{Topic: o.Topic, Index: o.Partition}, Offset: o.At})
	})
	for _, m := range g.Members {
		if assignment, ok := m.Assigned.AsConsumer(); ok {
			group.Members = append(group.Members, lag.Member{ID: m.MemberID, Assignment: assignment.AppendTo(nil)})
		}
	}
	names := group.Topics()
	if len(names) == 0 { // which would ask for all topics
		return nil, nil, nil
	}
	topics, err := s.admin.ListTopicsWithInternal(ctx, names...)
	if err != nil {
		return nil, nil, err
	}
	for _, t := range topics {
		if t.Err != nil && !errors.Is(t.Err, kerr.UnknownTopicOrPartition) { // a deleted topic has no lag
			return nil, nil, topicError(t.Topic, t.Err, "")
		}
	}
	positions = group.Positions(func(topic string) int { return len(topics[topic].Partitions) })
	slices.SortFunc(positions, lag.Compare)
	for _, p := range positions {
		partitions = append(partitions, topics[p.Topic].Partitions[p.Index])
	}
	return positions, partitions, nil
}

func (d groupDescription) show(p *page) {
	p.line("Group: %s", d.Name)
	p.line("State: %s", d.State)
	p.line("Coordinator: %d", d.Coordinator)
	p.line("Lag: %d", d.Lag)
	if len(d.Members) > 0 {
		p.row("MEMBER", "CLIENT", "HOST")
		for _, m := range d.Members {
			p.row(m.ID, m.ClientID, m.Host)
		}
		p.line("")
	}
	p.row("TOPIC", "PARTITION", "COMMITTED", "END", "LAG", "MEMBER")
	for _, l := range d.Partitions {
		p.row(l.Topic, l.Partition, ifKnown(l.Committed), ifKnown(l.EndOffset), ifKnown(l.Lag), l.Member)
	}
}

func groupDelete(f *clientFlags) *cobra.Command {
	return &cobra.Command{
		Use:               "delete GROUP...",
		Short:             "Delete groups that have no members, with their offsets",
		Example:           "  pawl group delete billing",
		Args:              arguments("GROUP..."),
		ValidArgsFunction: f.completeGroups,
		RunE: f.withSession(func(s *session, names []string) error {
			return s.forEach(names, func(name string) (string, error) {
				gone, err := s.admin.DeleteGroup(s.bounded(), name)
				return "deleted", groupError(name, err, gone.ErrMessage)
			})
		}),
	}
}

type resetFlags struct {
	to         place
	topics     []string
	partitions []int32
	dryRun     bool
}

// An offsetChange has From -1 if the group had no offset.
type offsetChange struct {
	partitionID
	From int64 `json:"from"`
	To   int64 `json:"to"`
}

func groupReset(f *clientFlags) *cobra.Command {
	var r resetFlags
	cmd := &cobra.Command{
		Use:   "reset GROUP --to PLACE",
		Short: "Move a group's offsets",
		Long:  "Move a group's offsets, so that it reads records again or skips them. Its consumers must be stopped.",
		Example: `  pawl group reset billing --to start --dry-run
  pawl group reset billing --to 2h --topic orders
  pawl group reset billing --to 1500 --topic orders --partition 3`,
		Args:              arguments("GROUP"),
		ValidArgsFunction: f.completeGroups,
		RunE:              f.withSession(r.run),
	}
	flags := cmd.Flags()
	flags.Var(&r.to, "to", placeHelp)
	flags.StringSliceVarP(&r.topics, "topic", "t", nil, "these `topics` (default: those in which the group has offsets)")
	addPartitionFlag(cmd, &r.partitions)
	flags.BoolVar(&r.dryRun, "dry-run", false, "show the changes, and make none")
	cobra.CheckErr(cmd.MarkFlagRequired("to"))
	completeFlag(cmd, "topic", f.completeTopics)
	completeWith(cmd, "to", "start", "end")
	return cmd
}

func (r *resetFlags) run(s *session, args []string) error {
	name := args[0]
	group, err := s.findGroup(name)
	if len(group.Members) > 0 && !r.dryRun {
		err = kerr.NonEmptyGroup
	}
	// With --topic, a reset may set where a new group will begin.
	if err != nil && (len(r.topics) == 0 || !errors.Is(err, kerr.GroupIDNotFound)) {
		return groupError(name, err, "")
	}
	changes, err := r.plan(s, name)
	if err != nil {
		return err
	}
	if !r.dryRun {
		var offsets kadm.Offsets
		for _, c := range changes {
			offsets.AddOffset(c.Topic, c.Partition, c.To, -1)
		}
		if err := s.admin.CommitAllOffsets(s.bounded(), name, offsets); err != nil {
			return groupError(name, err, "")
		}
	}
	return s.result(changes, func(p *page) {
		p.row("TOPIC", "PARTITION", "FROM", "TO")
		for _, c := range changes {
			p.row(c.Topic, c.Partition, ifKnown(c.From), c.To)
		}
	})
}

func (r *resetFlags) plan(s *session, group string) (changes []offsetChange, err error) {
	committed, err := s.admin.FetchOffsets(s.bounded(), group)
	if err != nil && !errors.Is(err, kerr.GroupIDNotFound) {
		return nil, groupError(group, err, "")
	}
	topics := r.topics
	if len(topics) == 0 {
		if topics = committed.Partitions().Topics(); len(topics) == 0 {
			return nil, fmt.Errorf("group %q has no offsets: name its topics with --topic", group)
		}
	}
	partitions, err := s.partitionsOf(topics, r.partitions)
	if err != nil {
		return nil, err
	}
	spans, err := s.spansOf(partitions, readUncommitted)
	if err != nil {
		return nil, err
	}
	offsets, err := s.locate(r.to, partitions, spans)
	for _, p := range partitions {
		change := offsetChange{idOf(p), -1, offsets[idOf(p)]}
		if old, ok := committed.Lookup(p.Topic, p.Partition); ok {
			change.From = old.At
		}
		changes = append(changes, change)
	}
	return changes, err
}
