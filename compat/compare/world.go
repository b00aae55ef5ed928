package compare

import (
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// prefix begins the name of every topic that a run can make.
const prefix = "compare-"

const (
	nodeID             = 1
	maxTopicNameLength = 249
)

var (
	// The names are few, so that requests collide and topics are made again.
	validNames = []string{
		prefix + "a", prefix + "b", prefix + "c", prefix + "d", prefix + "E",
		prefix + "x.y", prefix + "x_y", longName(maxTopicNameLength),
	}
	invalidNames = []string{"", ".", "..", prefix + "a b", prefix + "a/b", prefix + "é", longName(maxTopicNameLength + 1)}
)

func longName(length int) string { return prefix + strings.Repeat("n", length-len(prefix)) }

// A world holds an episode's random source, and what the episode has learned from Kafka's responses. It only
// helps to choose requests, and predicts no response.
type world struct {
	rand  *rand.Rand
	notes []string // what is odd about the current request, for the report

	topics   []*topic // by name
	deleted  []*topic
	sessions []*session
	payloads map[string]bool // the records of every batch sent, as sent
	// recompressed names the topics whose records the brokers may have
	// compressed themselves, each with its own library and to its own size.
	recompressed map[string]bool
	holdsZstd    map[string]bool // the topics that Pawl may have to recompress for an old consumer

	groupPrefix string
	groups      []*group
	transactors []*transactor

	ids   *ids
	clock *clock
}

type topic struct {
	name       string
	id         [16]byte
	partitions []*partition
}

type partition struct {
	start, end int64
	batchSizes []int32
	producers  map[int64]*producer
}

func newWorld(seed uint64) *world {
	return &world{
		rand: rand.New(rand.NewPCG(seed, 0)), ids: newIDs(), clock: newClock(),
		payloads: map[string]bool{}, recompressed: map[string]bool{}, holdsZstd: map[string]bool{},
	}
}

func (w *world) chance(percent int) bool { return w.rand.IntN(100) < percent }

func (w *world) note(note string) { w.notes = append(w.notes, note) }

func oneOf[T any](w *world, choices ...T) T { return choices[w.rand.IntN(len(choices))] }

// mostly returns the usual value, and now and then an odd one.
func mostly[T any](w *world, usual T, odd ...T) T {
	if w.chance(12) {
		return oneOf(w, odd...)
	}
	return usual
}

// several makes a list that is usually short and rarely empty.
func several[T any](w *world, element func() T) []T {
	list := make([]T, mostly(w, oneOf(w, 1, 1, 2), 0, 3, 4))
	for i := range list {
		list[i] = element()
	}
	return list
}

func (w *world) kind() *kind {
	if len(w.topics) < 2 && w.chance(50) {
		return &createTopics
	}
	return w.weighted(kinds)
}

func (w *world) weighted(kinds []*kind) *kind {
	total := 0
	for _, kind := range kinds {
		total += kind.weight
	}
	i := 0
	for n := w.rand.IntN(total); n >= kinds[i].weight; i++ {
		n -= kinds[i].weight
	}
	return kinds[i]
}

func (w *world) setTopics(cluster *kmsg.MetadataResponse) {
	var topics []*topic
	for _, listed := range cluster.Topics {
		if *listed.Topic == barrierTopic || listed.IsInternal {
			continue
		}
		t := w.find("", listed.TopicID)
		if t == nil {
			t = &topic{name: *listed.Topic, id: listed.TopicID}
		}
		for len(t.partitions) < len(listed.Partitions) {
			t.partitions = append(t.partitions, &partition{producers: map[int64]*producer{}})
		}
		topics = append(topics, t)
	}
	for _, t := range w.topics {
		if !slices.Contains(topics, t) {
			w.deleted = append(w.deleted, &topic{name: t.name, id: t.id})
		}
	}
	slices.SortFunc(topics, func(a, b *topic) int { return strings.Compare(a.name, b.name) })
	w.topics = topics
}

// find returns the live topic with the name or the id, or nil.
func (w *world) find(name string, id [16]byte) *topic {
	for _, t := range w.topics {
		if t.name == name || t.id == id {
			return t
		}
	}
	return nil
}

// topic chooses a topic for a request. Now and then the topic does not exist, or its id is stale.
func (w *world) topic() *topic {
	if len(w.topics) > 0 && w.chance(88) {
		return oneOf(w, w.topics...)
	}
	if len(w.deleted) > 0 && w.chance(40) {
		return oneOf(w, w.deleted...)
	}
	return &topic{name: w.name(), id: oneOf(w, [16]byte{}, [16]byte{0xab, 1}, [16]byte{0xab, 2})}
}

func (w *world) name() string { return mostly(w, oneOf(w, validNames...), invalidNames...) }

// partition returns the number of one of t's partitions, or now and then a number that t lacks.
func (w *world) partition(t *topic) int32 {
	if len(t.partitions) > 0 && w.chance(94) {
		return w.rand.Int32N(int32(len(t.partitions)))
	}
	return oneOf(w, 0, -1, int32(len(t.partitions)), 1000)
}

// partitions returns several numbers, which seldom repeat.
func (w *world) partitions(t *topic) []int32 {
	numbers := several(w, func() int32 { return w.partition(t) })
	if w.chance(85) {
		return distinct(numbers)
	}
	return numbers
}

// someTopics returns several topics, which seldom repeat.
func (w *world) someTopics() []*topic {
	topics := several(w, w.topic)
	if w.chance(70) {
		return distinct(topics)
	}
	return topics
}

func distinct[T comparable](list []T) []T {
	kept := list[:0]
	for _, element := range list {
		if !slices.Contains(kept, element) {
			kept = append(kept, element)
		}
	}
	return kept
}

// at returns what is known of a partition, or an empty partition if t lacks it.
func (t *topic) at(number int32) *partition {
	if t == nil || number < 0 || int(number) >= len(t.partitions) {
		return &partition{producers: map[int64]*producer{}}
	}
	return t.partitions[number]
}

// offset returns an offset in the log or at its end, and now and then one outside.
func (w *world) offset(p *partition) int64 {
	inside := p.start + w.rand.Int64N(max(p.end-p.start, 0)+1)
	return mostly(w, oneOf(w, p.start, inside, inside, p.end), p.start-1, p.end+1, -1, -2, 1<<40)
}

// leaderEpoch returns a client's idea of the current leader epoch, which is 0.
func (w *world) leaderEpoch() int32 { return mostly(w, oneOf[int32](w, -1, 0), 1, 7, -2) }
