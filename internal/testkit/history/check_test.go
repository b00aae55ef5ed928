package history

import (
	"math"
	"slices"
	"testing"
	"time"
)

var (
	events        = Partition{"events", 0}
	scheduleTopic = Partition{ScheduleTopicPrefix + "events", 0}
	everyone      = Consumer{Name: "all"}
	careful       = Consumer{Name: "careful", ReadCommitted: true}
)

func at(second int) time.Time { return time.Unix(int64(1000+second), 0) }

func acked(second int) Call { return Call{Start: at(second), End: at(second + 1), Acked: true} }

// A run is a history and logs that keep every guarantee, until a test changes them.
type run struct {
	History
	logs   map[Partition][]Entry
	start  int64
	second func(*Replica) // changes the second replica of events
}

func (r *run) append(p Partition, kind EntryKind, value string, second int) int64 {
	offset := int64(len(r.logs[p]))
	r.logs[p] = append(r.logs[p], Entry{Offset: offset, Kind: kind, Value: value, TimestampMs: at(second).UnixMilli()})
	return offset
}

func (r *run) read(offset int64, second int, consumers ...Consumer) {
	for _, consumer := range consumers {
		entry := r.logs[events][offset]
		r.Reads = append(r.Reads, Read{consumer, events, offset, entry.Value, time.UnixMilli(entry.TimestampMs), at(second)})
	}
}

func (r *run) write(p Partition, value string, second int, t *Transaction) *Write {
	kind := Plain
	if t != nil {
		kind = Transactional
	}
	w := &Write{Call: acked(second), Value: value, Partition: p, Offset: r.append(p, kind, value, second), Producer: "p", Transaction: t}
	r.Writes = append(r.Writes, w)
	return w
}

func (r *run) schedule(value, id string, second, due int, t *Transaction) *Write {
	w := r.write(scheduleTopic, value, second, t)
	w.ScheduleID, w.DeliverAt = id, at(due)
	return w
}

func (r *run) deliver(value string, second int) {
	r.read(r.append(events, Plain, value, second), second, everyone, careful)
}

func (r *run) find(value string) *Write {
	return r.Writes[slices.IndexFunc(r.Writes, func(w *Write) bool { return w.Value == value })]
}

func (r *run) unread(value string, consumers ...Consumer) {
	r.Reads = slices.DeleteFunc(r.Reads, func(read Read) bool { return read.Value == value && slices.Contains(consumers, read.Consumer) })
}

// dropLast takes the last entry out of the logs of events, and returns its value.
func (r *run) dropLast() string {
	last := len(r.logs[events]) - 1
	value := r.logs[events][last].Value
	r.logs[events] = r.logs[events][:last]
	return value
}

func (r *run) lookUp(tag string, offset int64, second int) {
	r.Lookups = append(r.Lookups, Lookup{at(second), at(second), "g", events, offset, tag})
}

func soundRun() *run {
	r := &run{logs: map[Partition][]Entry{}, second: func(*Replica) {}}
	r.Healed, r.Consumers = at(0), []Consumer{everyone, careful}
	kept, dropped := &Transaction{Name: "kept", Call: acked(6), Committing: true}, &Transaction{Name: "dropped"}
	r.Transactions = []*Transaction{kept, dropped}

	r.read(r.write(events, "a", 1, nil).Offset, 9, everyone, careful)
	r.read(r.write(events, "b", 2, nil).Offset, 9, everyone, careful)
	r.read(r.write(events, "in kept", 3, kept).Offset, 9, everyone, careful)
	r.schedule("later", "y", 4, 30, kept)
	r.append(events, CommitMarker, "", 6)
	r.append(scheduleTopic, CommitMarker, "", 6)
	r.read(r.write(events, "in dropped", 7, dropped).Offset, 9, everyone)
	r.schedule("never", "y", 7, 20, dropped)
	r.append(events, AbortMarker, "", 8)
	r.append(scheduleTopic, AbortMarker, "", 8)
	r.schedule("replaced", "x", 10, 20, nil)
	r.schedule("canceled", "x", 12, 25, nil)
	r.schedule("cancel", "x", 14, 0, nil).Cancel = true
	r.deliver("later", 30)

	r.Commits = []*Commit{
		{acked(1), "g", events, 1, "first", nil}, {acked(4), "g", events, 2, "second", kept},
		{acked(7), "g", events, 3, "third", dropped}, {Call{Start: at(0)}, "g", events, 0, "unanswered", nil},
	}
	r.lookUp("", -1, 1)
	r.lookUp("first", 1, 5)
	r.lookUp("second", 2, 10)
	return r
}

func (r *run) check() ([]Finding, Totals) {
	var replicas []Replica
	for p, entries := range r.logs {
		for node := range int32(2) {
			replica := Replica{Node: node, Partition: p, End: int64(len(entries)), Entries: slices.Clone(entries)}
			if p == events {
				replica.Start, replica.Entries = r.start, replica.Entries[r.start:]
				if node == 1 {
					r.second(&replica)
				}
			}
			replicas = append(replicas, replica)
		}
	}
	return Check(&r.History, replicas)
}

func TestASoundRunPassesAndIsCounted(t *testing.T) {
	findings, totals := soundRun().check()
	want := Totals{Acknowledged: 9, Read: 9, Committed: 1, Aborted: 1, Commits: 2, Lookups: 3, Delivered: 1, Canceled: 2}
	if findings != nil || totals != want {
		t.Errorf("got %v and %+v, want nothing and %+v", findings, totals, want)
	}
}

func TestEachBrokenPromiseIsFoundAndNothingElse(t *testing.T) {
	trim := func(r *run) { r.start, r.Trimmed = 7, map[Partition]int64{events: 7} }
	for _, test := range []struct {
		name  string
		spoil func(*run)
		want  []Kind
	}{
		{"an acknowledged record is gone", func(r *run) { r.write(events, "c", 40, nil); r.dropLast() }, []Kind{Lost}},
		{"an unanswered one is gone", func(r *run) { r.write(events, "c", 40, nil).Acked = false; r.dropLast() }, nil},
		{"an unanswered one is gone that was read", func(r *run) {
			r.write(events, "c", 40, nil).Acked = false
			r.read(7, 41, everyone)
			r.dropLast()
		}, []Kind{Lost}},
		{"records are deleted as asked", trim, nil},
		{"records are deleted unasked", func(r *run) { r.start = 1 }, []Kind{Lost}},
		{"a record is there twice", func(r *run) { r.deliver("b", 40) }, []Kind{Duplicated}},
		{"records change places", func(r *run) { r.Writes[0], r.Writes[1] = r.Writes[1], r.Writes[0] }, []Kind{Reordered}},
		{"a read differs from the log", func(r *run) { r.Reads[0].Value = "b" }, []Kind{TwoValues}},
		{"two reads of a deleted offset differ", func(r *run) { trim(r); r.Reads[1].Value = "b" }, []Kind{TwoValues}},
		{"a record comes from nowhere", func(r *run) { r.deliver("what", 40) }, []Kind{Invented}},
		{"a consumer skips", func(r *run) { r.unread("in kept", careful) }, []Kind{Skipped}},
		{"it skips what was to be deleted", func(r *run) { r.unread("b", careful); r.Trimmed = map[Partition]int64{events: 2} }, nil},
		{
			"it skips the record after that", func(r *run) {
				r.unread("in kept", careful)
				r.Trimmed = map[Partition]int64{events: 2}
			}, []Kind{Skipped},
		},
		{"a consumer stops short", func(r *run) { r.unread("later", everyone) }, []Kind{Stuck}},
		{"a partition takes no more", func(r *run) { r.Healed = at(8) }, []Kind{Stuck}},

		{"an aborted record is read", func(r *run) { r.read(4, 9, careful) }, []Kind{AbortedRead}},
		{"a commit is turned into an abort", func(r *run) { r.logs[events][3].Kind = AbortMarker }, []Kind{AbortedRead, NotAtomic}},
		{"an abort is turned into a commit", func(r *run) { r.logs[scheduleTopic][3].Kind = CommitMarker }, []Kind{Lost, NotAtomic}},
		{"an unanswered commit aborts", func(r *run) { r.Transactions[1].Committing = true }, nil},
		{"an unanswered commit goes both ways", func(r *run) {
			r.Transactions[1].Committing, r.logs[scheduleTopic][3].Kind = true, CommitMarker
		}, []Kind{Lost, NotAtomic}},
		{"a transaction hangs", func(r *run) { r.read(r.write(events, "c", 40, r.Transactions[1]).Offset, 41, everyone) }, []Kind{Stuck}},
		{"no transaction commits any more", func(r *run) { r.Transactions[0].Start = at(-1) }, []Kind{Stuck}},

		{"an offset goes back", func(r *run) { r.lookUp("first", 1, 20) }, []Kind{OffsetBack}},
		{"an offset vanishes", func(r *run) { r.lookUp("", -1, 20) }, []Kind{OffsetBack}},
		{"an unanswered commit lands late", func(r *run) { r.lookUp("unanswered", 0, 20) }, nil},
		{
			"an unanswered commit lands twice", func(r *run) {
				r.lookUp("unanswered", 0, 3)
				r.lookUp("unanswered", 0, 20)
			}, []Kind{OffsetBack},
		},
		{"an aborted offset is served", func(r *run) { r.lookUp("third", 3, 20) }, []Kind{AbortedRead}},
		{"an offset comes from nowhere", func(r *run) { r.lookUp("second", 9, 20) }, []Kind{Invented}},
		{"a coordinator never answers", func(r *run) { r.Lookups = nil }, []Kind{Stuck}},

		{"a replica is short", func(r *run) { r.second = func(b *Replica) { b.End, b.Entries = 6, b.Entries[:6] } }, []Kind{Diverged}},
		{"a replica has another epoch", func(r *run) { r.second = func(b *Replica) { b.Entries[1].LeaderEpoch++ } }, []Kind{Diverged}},
		{
			"a replica has a hole", func(r *run) {
				r.second = func(b *Replica) { b.Entries = slices.Delete(b.Entries, 1, 2) }
			}, []Kind{Diverged},
		},

		{"a scheduled record never comes", func(r *run) { r.unread(r.dropLast(), everyone, careful) }, []Kind{Lost}},
		{"it may have expired unread", func(r *run) {
			r.unread(r.dropLast(), everyone, careful)
			r.Trimmed = map[Partition]int64{events: math.MaxInt64}
		}, nil},
		{"it comes twice", func(r *run) { r.deliver("later", 31) }, []Kind{Duplicated}},
		{"it comes again after a deletion", func(r *run) { trim(r); r.deliver("later", 31) }, []Kind{Duplicated}},
		{"it is stamped early", func(r *run) { r.logs[events][6].TimestampMs-- }, []Kind{Early}},
		{"it is read early", func(r *run) { r.read(6, 29, everyone) }, []Kind{Early}},
		{"it is read early by a fast clock", func(r *run) { r.read(6, 29, everyone); r.ClockAhead = time.Second }, nil},
		{
			"its delay is cut short", func(r *run) {
				w := r.find("later")
				w.DeliverAt, w.DeliverAfter = time.Time{}, 27*time.Second
			}, []Kind{Early},
		},
		{"a replaced one comes", func(r *run) { r.deliver("replaced", 40) }, []Kind{Uncanceled}},
		{"a canceled one comes", func(r *run) { r.deliver("canceled", 40) }, []Kind{Uncanceled}},
		{"one comes that was canceled late", func(r *run) { r.deliver("canceled", 40); r.find("cancel").End = at(26) }, nil},
		{"an aborted one comes", func(r *run) { r.deliver("never", 40) }, []Kind{AbortedRead}},
		{"a cancel is delivered", func(r *run) { r.deliver("cancel", 40) }, []Kind{Invented}},

		{"too many disks fail", func(r *run) { r.Lossy = true; r.dropLast() }, nil},
		{"the replicas then differ", func(r *run) { r.Lossy, r.second = true, func(b *Replica) { b.End++ } }, []Kind{Diverged}},
	} {
		t.Run(test.name, func(t *testing.T) {
			r := soundRun()
			test.spoil(r)
			findings, _ := r.check()
			var kinds []Kind
			for _, finding := range findings {
				kinds = append(kinds, finding.Kind)
			}
			slices.Sort(kinds)
			if !slices.Equal(slices.Compact(kinds), test.want) {
				t.Errorf("got %v, want %v", findings, test.want)
			}
		})
	}
}

func TestCompactedReplicasMayHaveHolesButNotDiffer(t *testing.T) {
	r, state := soundRun(), Partition{"__state", 0}
	for value, want := range map[string]bool{"same": false, "other": true} {
		findings, _ := Check(&r.History, []Replica{
			{Partition: state, Compacted: true, End: 3, Entries: []Entry{{Offset: 0}, {Offset: 2, Value: "same"}}},
			{Partition: state, Compacted: true, End: 3, Entries: []Entry{{Offset: 1}, {Offset: 2, Value: value}}},
		})
		if slices.ContainsFunc(findings, func(f Finding) bool { return f.Kind == Diverged }) != want {
			t.Errorf("with %q: %v", value, findings)
		}
	}
}
