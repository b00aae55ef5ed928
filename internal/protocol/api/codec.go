package api

import (
	"fmt"
	"slices"
	"strings"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kbin"

	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/replica"
)

// Produce and Fetch are coded by hand: they carry the records, which must be
// neither copied nor allowed to choose how much is allocated. So is the response
// to Metadata, which can list every partition of the cluster.

const (
	// maxRequestPartitions is as many as a cluster can have.
	maxRequestPartitions = 100_000
	// partitionBytes is about what one partition of a request takes, decoded.
	partitionBytes = 256
)

// A decoder reads a request's fields in either the classic or the flexible form.
// After a failure it reads zeros, and finish says why.
type decoder struct {
	kbin.Reader
	call     *wire.Request
	flexible bool
	byID     bool // topics are named by id
	elements int
	err      error
}

func newDecoder(call *wire.Request, idsFrom int16) decoder {
	return decoder{
		Reader:   kbin.Reader{Src: call.Body},
		call:     call,
		flexible: call.Version >= typeByKey[call.Key].flexibleFrom,
		byID:     call.Version >= idsFrom,
	}
}

func (d *decoder) arrayLen() int {
	var n int32
	if d.flexible {
		n = d.CompactArrayLen()
	} else {
		n = d.ArrayLen()
	}
	if n < 0 && d.err == nil {
		d.err = errMalformed
	}
	if d.err != nil {
		return 0
	}
	return int(n)
}

// count reads the length of an array of topics or partitions, and reserves
// memory for them.
func (d *decoder) count() int {
	n := d.arrayLen()
	d.elements += n
	if d.elements > 2*maxRequestPartitions {
		d.err = fmt.Errorf("it lists more than %d topics and partitions", 2*maxRequestPartitions)
	} else if n > 0 {
		d.err = d.call.Reserve(n * partitionBytes)
	}
	if d.err != nil {
		return 0
	}
	return n
}

// text returns a string that is valid only as long as the frame.
func (d *decoder) text() string {
	if d.flexible {
		s := d.UnsafeCompactString()
		d.checkLength(&s)
		return s
	}
	return d.UnsafeString()
}

func (d *decoder) nullableText() *string {
	if d.flexible {
		s := d.CompactNullableString()
		d.checkLength(s)
		return s
	}
	return d.NullableString()
}

func (d *decoder) checkLength(s *string) {
	if s != nil && len(*s) > maxStringBytes {
		d.err = errLongString
	}
}

func (d *decoder) records() []byte {
	if d.flexible {
		return d.CompactNullableBytes()
	}
	return d.NullableBytes()
}

// topic reads a topic's name or id. The Topic is nil if there is no such topic.
func (d *decoder) topic(replicas *replica.Manager) (replica.PartitionRef, *replica.Topic) {
	if d.byID {
		id := uuid.UUID(d.Uuid())
		return replica.PartitionRef{TopicID: id}, replicas.TopicByID(id)
	}
	name := d.text()
	if topic := replicas.Topic(name); topic != nil {
		return replica.PartitionRef{Topic: topic.Name}, topic
	}
	if d.err == nil {
		d.err = d.call.Reserve(len(name))
	}
	if d.err != nil {
		return replica.PartitionRef{}, nil
	}
	return replica.PartitionRef{Topic: strings.Clone(name)}, nil
}

func (d *decoder) skipTags() {
	if d.flexible {
		wire.SkipTags(&d.Reader)
	}
}

func (d *decoder) finish() error {
	if d.err == nil && !d.Ok() {
		return errMalformed
	}
	return d.err
}

// lastWins drops repeated partitions as Kafka does: each keeps its first place
// and its last value.
func lastWins[T any](items []T, ref func(*T) replica.PartitionRef) []T {
	if len(items) < 2 || plainlyDistinct(items, ref) {
		return items
	}
	// Topics are numbered, so that a long name is not hashed for each partition.
	type numbered struct{ topic, index int32 }
	topics, places := map[replica.PartitionRef]int32{}, make(map[numbered]int, len(items))
	var previous replica.PartitionRef
	var key numbered
	kept := items[:0]
	for i := range items {
		topic := ref(&items[i])
		key.index, topic.Index = topic.Index, 0
		if i == 0 || topic != previous {
			if _, seen := topics[topic]; !seen {
				topics[topic] = int32(i)
			}
			previous, key.topic = topic, topics[topic]
		}
		if place, repeated := places[key]; repeated {
			kept[place] = items[i]
		} else {
			places[key] = len(kept)
			kept = append(kept, items[i])
		}
	}
	return kept
}

// plainlyDistinct lets lastWins skip its maps in the usual case: a few topics, each listed
// once, whose partitions have small numbers.
func plainlyDistinct[T any](items []T, ref func(*T) replica.PartitionRef) bool {
	var seen [16]uint64 // a bit set of the current topic's partitions
	topics := make([]replica.PartitionRef, 0, 8)
	for i := range items {
		topic := ref(&items[i])
		word, bit := uint32(topic.Index)/64, uint64(1)<<(topic.Index&63)
		topic.Index = 0
		if i == 0 || topic != topics[len(topics)-1] {
			if len(topics) == cap(topics) || slices.Contains(topics, topic) {
				return false
			}
			topics = append(topics, topic)
			clear(seen[:])
		}
		if word >= uint32(len(seen)) || seen[word]&bit != 0 {
			return false
		}
		seen[word] |= bit
	}
	return true
}

// An encoder appends a response's fields in the form that its request had.
type encoder struct {
	*wire.Reply
	version        int16
	flexible, byID bool
	leaders        []int32 // the nodes that the response names as current leaders
}

func (d *decoder) encoder() encoder {
	return encoder{version: d.call.Version, flexible: d.flexible, byID: d.byID}
}

func (e *encoder) bool(v bool)   { e.Bytes = kbin.AppendBool(e.Bytes, v) }
func (e *encoder) int16(v int16) { e.Bytes = kbin.AppendInt16(e.Bytes, v) }
func (e *encoder) int32(v int32) { e.Bytes = kbin.AppendInt32(e.Bytes, v) }
func (e *encoder) int64(v int64) { e.Bytes = kbin.AppendInt64(e.Bytes, v) }
func (e *encoder) uvarint(v int) { e.Bytes = kbin.AppendUvarint(e.Bytes, uint32(v)) }

// length starts an array or a byte string; -1 is null.
func (e *encoder) length(n int) {
	if e.flexible {
		e.uvarint(n + 1)
	} else {
		e.int32(int32(n))
	}
}

func (e *encoder) int32s(values []int32) {
	e.length(len(values))
	for _, v := range values {
		e.int32(v)
	}
}

func (e *encoder) nullableText(s *string) {
	if e.flexible {
		e.Bytes = kbin.AppendCompactNullableString(e.Bytes, s)
	} else {
		e.Bytes = kbin.AppendNullableString(e.Bytes, s)
	}
}

func (e *encoder) noTags() {
	if e.flexible {
		e.uvarint(0)
	}
}

// topics writes n partitions as an array of topics, each with its run of them.
func (e *encoder) topics(n int, ref func(i int) *replica.PartitionRef, partition func(i int)) {
	endOfRun := func(start int) int {
		first, end := ref(start), start+1
		for end < n && ref(end).Topic == first.Topic && ref(end).TopicID == first.TopicID {
			end++
		}
		return end
	}
	runs := 0
	for i := 0; i < n; i = endOfRun(i) {
		runs++
	}
	e.length(runs)
	for i := 0; i < n; {
		first := ref(i)
		if e.byID {
			e.Bytes = append(e.Bytes, first.TopicID[:]...)
		} else {
			e.nullableText(&first.Topic)
		}
		end := endOfRun(i)
		e.length(end - i)
		for ; i < end; i++ {
			e.int32(ref(i).Index)
			partition(i)
		}
		e.noTags()
	}
}
