package survey

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/pawlmq/pawl/internal/group"
	"github.com/pawlmq/pawl/internal/meta"
)

// A Group sums up one of the groups that this node coordinates.
type Group struct {
	ID      string      `json:"id"`
	State   group.State `json:"state"`
	Members int         `json:"members"`
	// Partitions counts those in which it has an offset.
	Partitions int `json:"partitions"`
	// Lag is the records after its offsets, but for the Unknown partitions, whose
	// leaders do not say where they end.
	Lag        int64            `json:"lag"`
	Unknown    int              `json:"unknown"`
	LagByTopic map[string]int64 `json:"-"`
}

type cachedLags struct {
	groups []Group
	until  time.Time
}

// restFactor keeps the adding up of very many offsets to a small share of a core.
const restFactor = 10

// Lags returns every group that this node coordinates, by id. The result is shared.
func (s *Survey) Lags() []Group {
	s.counting.Take()
	defer s.counting.Leave()
	began := time.Now()
	if began.Before(s.lags.until) {
		return s.lags.groups
	}
	all := s.Groups.Progress()
	worked := time.Since(began)
	locate := s.locator()
	ends := s.endsOf(all, locate)
	began = time.Now() // the wait for other nodes is no work
	groups := make([]Group, len(all))
	for i, progress := range all {
		g := Group{ID: progress.ID, State: progress.State, Members: progress.Members, LagByTopic: map[string]int64{}}
		for _, committed := range progress.Offsets {
			if at, exists := locate(committed); exists {
				g.add(committed.Topic, lag(committed.Offset, ends.of(at)))
			}
		}
		groups[i] = g
	}
	slices.SortFunc(groups, func(a, b Group) int { return cmp.Compare(a.ID, b.ID) })
	worked += time.Since(began)
	s.lags = cachedLags{groups, time.Now().Add(max(keepFor, restFactor*worked))}
	return groups
}

func (g *Group) add(topic string, lag int64) {
	if g.Partitions++; lag == unknown {
		g.Unknown++
		return
	}
	g.Lag += lag
	g.LagByTopic[topic] += lag
}

// lag is never negative, though a cached end may be older than the commit.
func lag(offset, end int64) int64 {
	if end == unknown {
		return unknown
	}
	return max(end-offset, 0)
}

// locator returns a function that finds an offset's partition, and that gives the
// same answer each time, whatever happens to the topic.
func (s *Survey) locator() func(group.Committed) (at place, exists bool) {
	topics := map[string]*meta.Topic{}
	return func(c group.Committed) (place, bool) {
		topic, seen := topics[c.Topic]
		if !seen {
			topic = s.Cluster.Topic(c.Topic)
			topics[c.Topic] = topic
		}
		return place{topic, c.Partition}, topic != nil && int(c.Partition) < len(topic.Partitions)
	}
}

func (s *Survey) endsOf(groups []group.Progress, locate func(group.Committed) (place, bool)) ends {
	wanted := map[place]bool{}
	for _, progress := range groups {
		for _, committed := range progress.Offsets {
			if at, exists := locate(committed); exists {
				wanted[at] = true
			}
		}
	}
	return s.ends(maps.Keys(wanted))
}

// GroupPage returns some of the groups that this node coordinates.
func (s *Survey) GroupPage(q Query) Page[Group] {
	matches := q.matcher()
	groups := keep(slices.Clone(s.Lags()), func(g Group) bool { return matches(g.ID) })
	return pageOf(q, groups, func(g Group) Group { return g })
}

// An Offset is where a group stands in one partition. End and Lag are nil if the
// leader does not say.
type Offset struct {
	Topic     string `json:"topic"`
	Partition int32  `json:"partition"`
	Committed int64  `json:"committed"`
	End       *int64 `json:"end"`
	Lag       *int64 `json:"lag"`
}

// Offsets returns some of one group's offsets; none unless this node coordinates it.
func (s *Survey) Offsets(q Query, id string) Page[Offset] {
	matches, locate := q.matcher(), s.locator()
	all := keep(s.Groups.Offsets(id), func(c group.Committed) bool {
		_, exists := locate(c)
		return exists && matches(c.Topic)
	})
	slices.SortFunc(all, func(a, b group.Committed) int {
		return cmp.Or(cmp.Compare(a.Topic, b.Topic), cmp.Compare(a.Partition, b.Partition))
	})
	ends := s.endsOf([]group.Progress{{Offsets: chosen(q, all)}}, locate)
	return pageOf(q, all, func(c group.Committed) Offset {
		at, _ := locate(c)
		end := ends.of(at)
		return Offset{c.Topic, c.Partition, c.Offset, known(end), known(lag(c.Offset, end))}
	})
}
