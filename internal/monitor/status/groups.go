package status

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/coordinator/group"
	"github.com/pawlmq/pawl/internal/monitor/lag"
)

// A Group sums up one of the groups that this node coordinates.
type Group struct {
	ID      string      `json:"id"`
	State   group.State `json:"state"`
	Members int         `json:"members"`
	// Partitions is how many partitions count towards its lag.
	Partitions int `json:"partitions"`
	// Lag is how many records it has yet to read. That leaves out the Unknown partitions,
	// whose leaders do not report their offsets.
	Lag        int64            `json:"lag"`
	Unknown    int              `json:"unknown"`
	LagByTopic map[string]int64 `json:"-"`
}

type cachedLags struct {
	groups []Group
	until  time.Time
}

// Lags are cached for restFactor times as long as they took to compute, so that very many
// offsets take only a small share of a core.
const restFactor = 10

// Lags returns every group that this node coordinates, by id. The result is shared.
func (r *Reader) Lags() []Group {
	r.counting.Lock()
	defer r.counting.Unlock()
	began := time.Now()
	if began.Before(r.lags.until) {
		return r.lags.groups
	}
	all, meter := r.Groups.Progress(), r.newLagMeter()
	for _, progress := range all {
		meter.want(progress.Positions(meter.partitionCount))
	}
	worked := time.Since(began)
	meter.ask()
	began = time.Now() // waiting for other nodes costs no CPU
	groups := make([]Group, len(all))
	for i, progress := range all {
		g := Group{ID: progress.ID, State: progress.State, Members: len(progress.Members), LagByTopic: map[string]int64{}}
		// The positions are worked out again, so that only one group's are in memory.
		for _, position := range progress.Positions(meter.partitionCount) {
			_, records := meter.measure(position)
			g.add(position.Topic, records)
		}
		groups[i] = g
	}
	slices.SortFunc(groups, func(a, b Group) int { return cmp.Compare(a.ID, b.ID) })
	worked += time.Since(began)
	r.lags = cachedLags{groups, time.Now().Add(max(keepFor, restFactor*worked))}
	return groups
}

func (g *Group) add(topic string, records int64) {
	g.Partitions++
	if records == lag.Unknown {
		g.Unknown++
		return
	}
	g.Lag += records
	g.LagByTopic[topic] += records
}

// A lagMeter finds the offsets that the lag of some positions depends on. Its methods
// are called in order: want, ask, measure.
type lagMeter struct {
	reader                   *Reader
	topics                   map[string]*meta.Topic // as first seen, even if they change meanwhile
	wantedStarts, wantedEnds map[partitionRef]bool
	starts, ends             logOffsets
}

func (r *Reader) newLagMeter() *lagMeter {
	return &lagMeter{
		reader: r, topics: map[string]*meta.Topic{}, wantedStarts: map[partitionRef]bool{}, wantedEnds: map[partitionRef]bool{},
	}
}

func (m *lagMeter) partitionCount(name string) int {
	topic, seen := m.topics[name]
	if !seen {
		topic = m.reader.Cluster.Topic(name)
		m.topics[name] = topic
	}
	if topic == nil {
		return 0
	}
	return len(topic.Partitions)
}

func (m *lagMeter) want(positions []lag.Position) {
	for _, position := range positions {
		at := partitionRef{m.topics[position.Topic], position.Index}
		m.wantedEnds[at] = true
		if position.Committed == lag.Unknown {
			m.wantedStarts[at] = true
		}
	}
}

// ask looks up starts and ends side by side, so a node that is down costs one timeout.
func (m *lagMeter) ask() {
	r := m.reader
	var asking sync.WaitGroup
	asking.Go(func() { m.starts = r.lookUp(r.starts, maps.Keys(m.wantedStarts)) })
	m.ends = r.lookUp(r.ends, maps.Keys(m.wantedEnds))
	asking.Wait()
}

func (m *lagMeter) measure(position lag.Position) (end, records int64) {
	at, start := partitionRef{m.topics[position.Topic], position.Index}, lag.Unknown
	if position.Committed == lag.Unknown {
		start = m.starts.of(at)
	}
	end = m.ends.of(at)
	return end, position.Lag(start, end)
}

// GroupPage returns some of the groups that this node coordinates.
func (r *Reader) GroupPage(q Query) Page[Group] {
	matches := q.matcher()
	groups := keep(slices.Clone(r.Lags()), func(g Group) bool { return matches(g.ID) })
	return pageOf(q, groups, func(g Group) Group { return g })
}

// An Offset is where a group stands in one partition. End and Lag are nil if the
// leader does not say, and Committed is -1 if there is no commit.
type Offset struct {
	Topic     string `json:"topic"`
	Partition int32  `json:"partition"`
	Committed int64  `json:"committed"`
	End       *int64 `json:"end"`
	Lag       *int64 `json:"lag"`
}

// Offsets returns some of one group's offsets; none unless this node coordinates it.
func (r *Reader) Offsets(q Query, id string) Page[Offset] {
	matches, meter := q.matcher(), r.newLagMeter()
	all := keep(r.Groups.ProgressOf(id).Positions(meter.partitionCount), func(p lag.Position) bool { return matches(p.Topic) })
	slices.SortFunc(all, lag.Compare)
	meter.want(chosen(q, all))
	meter.ask()
	return pageOf(q, all, func(p lag.Position) Offset {
		end, records := meter.measure(p)
		return Offset{p.Topic, p.Index, p.Committed, known(end), known(records)}
	})
}
