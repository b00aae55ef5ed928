package metrics

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/pawlmq/pawl/internal/coordinator/group"
	"github.com/pawlmq/pawl/internal/monitor/status"
	"github.com/pawlmq/pawl/purgatory"
)

// maxLagSeries bounds the only labels that clients choose.
const maxLagSeries = 500

// A collection reads a node's figures for one scrape.
type collection struct {
	*page
	node *status.Reader
}

// writeState takes a nil node for one that starts or stops.
func writeState(p *page, node *status.Reader) {
	if node != nil {
		c := collection{p, node}
		c.waiting()
		c.partitions()
		c.groups()
		c.clock()
		c.integrity()
	}
	p.gauge("pawl_ready", "1 if /readyz says that the node is ready, or else 0.")(oneIf(node != nil && node.Serving()))
}

func oneIf(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}

func (c collection) waiting() {
	sources := c.node.Purgatories
	stats := make([]purgatory.Stats, len(sources))
	parked := c.gauge("pawl_purgatory_waiting", "Requests that are parked.", "purgatory")
	for i, source := range sources {
		stats[i] = source.Stats()
		parked(int64(stats[i].Waiting), source.Name)
	}
	keys := c.gauge("pawl_purgatory_keys", "Things, such as partitions, that parked requests wait on.", "purgatory")
	for i, source := range sources {
		keys(int64(stats[i].Keys), source.Name)
	}
	completed := c.counter("pawl_purgatory_completed_total",
		"Requests that were satisfied, expired, forced or canceled, with those that never had to park.", "outcome", "purgatory")
	for i, source := range sources {
		completed(int64(stats[i].Satisfied), "satisfied", source.Name)
		completed(int64(stats[i].Expired), "expired", source.Name)
		completed(int64(stats[i].Forced), "forced", source.Name)
		completed(int64(stats[i].Canceled), "canceled", source.Name)
	}
	c.gauge("pawl_timers", "Timers that are pending on the node's wheel.")(int64(c.node.Wheel.Len()))
	c.gauge("pawl_scheduled_pending_records", "Scheduled records that this node has yet to deliver.")(c.node.Schedules.Pending())
}

func (c collection) partitions() {
	census, holdings := c.node.Census(), c.node.Holdings()
	var led status.Health
	var live int64
	for _, member := range census.Nodes {
		if member.Live {
			live++
		}
		if member.ID == c.node.ID {
			led = member.Led
		}
	}
	c.gauge("pawl_metadata_quorum",
		"1 if a quorum has just confirmed that this node's metadata is current, or else 0.")(oneIf(census.Quorum))
	c.gauge("pawl_feature_level", "The cluster's feature level.")(int64(census.FeatureLevel))
	c.gauge("pawl_live_nodes", "Nodes that are present in the cluster; without a quorum, those of them that answer.")(live)
	unfit := c.gauge("pawl_unfit_to_lead", "1 for each cause for which this node is unfit to lead; absent while it is fit.", "cause")
	for _, cause := range c.node.Controller.Unfit() {
		unfit(1, cause)
	}
	c.gauge("pawl_narrow_topics", "Topics in the cluster that are from the first release, "+
		"and have fewer replicas than a new one would get.")(int64(census.NarrowTopics))
	c.gauge("pawl_topics", "Topics in the cluster.")(int64(census.Topics))
	c.gauge("pawl_partitions", "Partitions in the cluster.")(int64(census.Health.Partitions))
	c.gauge("pawl_offline_partitions", "Partitions in the cluster that have no leader; without "+
		"a quorum, also those whose leader does not answer.")(int64(census.Health.Offline))
	c.gauge("pawl_awaiting_operator_partitions",
		"Partitions in the cluster that have no leader, or a replica with committed records that the leader lacks.")(
		int64(census.Health.AwaitingOperator))
	c.gauge("pawl_led_partitions", "Partitions that this node leads.")(int64(led.Partitions))
	c.gauge("pawl_under_replicated_partitions",
		"Partitions led here that have a replica out of sync, or not yet verified after a crash.")(int64(led.UnderReplicated))
	c.gauge("pawl_below_minimum_partitions",
		"Partitions led here that have fewer replicas in sync than min.insync.replicas.")(int64(led.BelowMinimum))
	c.gauge("pawl_failed_replicas", "Replicas on this node whose logs could not be opened or written.")(int64(holdings.Failed))
	c.gauge("pawl_log_bytes", "Size of the segments on this node.")(holdings.SizeBytes)
	lag := c.gauge("pawl_replica_lag_records", "Records that another node lacks of the partitions led here.", "replica")
	for _, id := range slices.Sorted(maps.Keys(holdings.FollowerLag)) {
		lag(holdings.FollowerLag[id], strconv.Itoa(int(id)))
	}
}

func (c collection) integrity() {
	figures := c.node.Replicas.Integrity()
	c.counter("pawl_damage_found_total",
		"Damaged ranges of records, and damaged files of other kinds, that this node has found.")(figures.Found)
	c.counter("pawl_damage_healed_total", "Times that this node has replaced damaged bytes with sound ones.")(figures.Healed)
	c.gauge("pawl_damaged_replicas", "Replicas on this node that have damage which is not healed yet.")(figures.DamagedReplicas)
	c.counter("pawl_scrub_bytes_total", "Bytes that the scrub has read.")(figures.ScrubbedBytes)
	c.counter("pawl_scrub_passes_total", "Passes over all logs that the scrub has finished.")(figures.ScrubPasses)
}

func (c collection) clock() {
	status := c.node.Clock.Status()
	c.gauge("pawl_clock_in_doubt",
		"1 while this node expires and delivers nothing because its clock is in doubt, or else 0.")(oneIf(status.Doubt != ""))
	c.gauge("pawl_clock_ahead_seconds",
		"How far the wall clock is ahead of the time that the node keeps; 0 while it is believed.")(status.AheadMs / 1000)
}

func (c collection) groups() {
	byState := map[group.State]int64{group.Empty: 0, group.Preparing: 0, group.Completing: 0, group.Stable: 0}
	lags := map[[2]string]int64{}
	var total, unknown int64
	for _, g := range c.node.Lags() {
		byState[g.State]++
		total, unknown = total+g.Lag, unknown+int64(g.Unknown)
		for topic, records := range g.LagByTopic {
			// A label must be UTF-8, and ids that differ only where they are not are added up.
			lags[[2]string{strings.ToValidUTF8(g.ID, "\uFFFD"), topic}] += records
		}
	}
	groups := c.gauge("pawl_groups", "Groups that this node coordinates.", "state")
	for _, state := range slices.Sorted(maps.Keys(byState)) {
		groups(byState[state], string(state))
	}
	c.gauge("pawl_lag_records", "Records that the groups coordinated here have yet to read.")(total)
	c.gauge("pawl_lag_unknown_offsets",
		"Groups' partitions that the lag leaves out, since no leader said where they start or end.")(unknown)

	lag := c.gauge("pawl_group_lag_records", "Records that a group has yet to read in a topic, for the 500 largest.", "group", "topic")
	worst := slices.SortedFunc(maps.Keys(lags), func(a, b [2]string) int {
		return cmp.Or(cmp.Compare(lags[b], lags[a]), slices.Compare(a[:], b[:]))
	})
	for _, labels := range worst[:min(len(worst), maxLagSeries)] {
		lag(lags[labels], labels[:]...)
	}
}
