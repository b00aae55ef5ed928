package commitlog

import (
	"cmp"
	"context"
	"crypto/rand"
	"maps"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/keymap"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
)

// crowdedSegments is how many small segments in a row are merged even if nothing in them changes. Otherwise
// a log that rolls by time would collect files for ever. A segment is small if that many fit in segment.bytes.
const crowdedSegments = 64

// A compactionPass is one pass over a log's oldest segments. It marks the records that must go, then
// finds the segments that this changes, and only then writes.
type compactionPass struct {
	cleaner *cleaner
	ctx     context.Context
	config  Config
	now     int64
	inputs  []*segment.Segment
	from    int64 // the first dirty offset
	rules   compactionRules
}

// A segmentPlan says what a pass will make of one of its inputs.
type segmentPlan struct {
	segment    *segment.Segment
	changes    bool           // some batch is removed or altered
	merges     bool           // it may become one with its neighbours
	keptBytes  int64          // of the batches that stay, before any records are taken out of them
	hasBatches map[int64]bool // the filter's, at the segment's start
}

func (p *compactionPass) run() error {
	st := p.cleaner.state
	// Until a new segment is in a checkpoint, recovery relies on the old ones.
	if err := p.cleaner.durability.makeRecoverable(st.End().Offset); err != nil {
		return err
	}
	if err := p.mark(); err != nil {
		return err
	}
	plans, nextHorizon, err := p.plan()
	if err != nil {
		return err
	}
	// Going from the oldest means that a crash never leaves a value without the tombstone that followed it.
	for len(plans) > 0 {
		n := p.mergeable(plans)
		if n > 1 || plans[0].changes {
			if err := p.rewrite(plans[:n]); err != nil {
				return err
			}
		}
		plans = plans[n:]
	}
	st.mu.Lock()
	defer st.mu.Unlock()
	st.compaction.compactedTo, st.compaction.nextHorizon = p.rules.to, nextHorizon
	st.changed()
	return nil
}

// mark fills the rules' sets of offsets. It reads the log once for each mapful of dirty keys.
func (p *compactionPass) mark() error {
	options := &p.cleaner.state.store.options
	secret := keymap.Secret(options.compactionSecret)
	if secret == (keymap.Secret{}) {
		_, _ = rand.Read(secret[:]) // it never fails
	}
	keys := keymap.New(secret, options.CompactionMapBytes)
	for more := true; more; more = keys.NextRange() {
		err := p.eachKey(p.from, p.rules.to, func(key []byte, offset int64) {
			if previous, replaced := keys.Put(key, offset-p.from); replaced {
				p.rules.dropped.Add(uint64(p.from + previous))
			}
		})
		if err != nil {
			return err
		}
		// No key occurs twice before the dirty range, so these keys need no room in the map.
		err = p.eachKey(0, p.from, func(key []byte, offset int64) {
			if keys.Has(key) {
				p.rules.dropped.Add(uint64(offset))
			}
		})
		if err != nil {
			return err
		}
	}
	p.rules.tombstones.AndNot(&p.rules.dropped)
	return nil
}

// eachKey visits the keys of the committed records in offsets [from, to), and marks the tombstones and keyless
// records among them. It ends the pass before a batch whose offsets would not fit the map.
func (p *compactionPass) eachKey(from, to int64, visit func(key []byte, offset int64)) error {
	rules := &p.rules
	visitBatch := func(b batch.Batch, abort *producer.Abort) error {
		if b.LastOffset()-p.from > keymap.MaxOffset {
			rules.to = min(rules.to, b.BaseOffset())
		}
		if b.Control() || abort != nil || b.LastOffset() < from || b.BaseOffset() >= min(to, rules.to) {
			return nil
		}
		for r, err := range b.Records() {
			switch {
			case err != nil:
				return err
			case r.Offset < from || r.Offset >= to:
				continue
			case r.Key == nil:
				rules.dropped.Add(uint64(r.Offset))
				continue
			case r.Value == nil:
				rules.tombstones.Add(uint64(r.Offset))
			}
			visit(r.Key, r.Offset)
		}
		return nil
	}
	for _, s := range p.inputs {
		if s.Next <= from || s.Base >= to {
			continue
		}
		if err := p.eachBatch(s, visitBatch); err != nil {
			return err
		}
		// Long runs of marks take almost no memory, so the sets follow the keys rather than the records.
		rules.dropped.RunOptimize()
		rules.tombstones.RunOptimize()
	}
	return nil
}

// plan judges every batch, without decompressing any. It also returns the earliest delete horizon of what stays.
func (p *compactionPass) plan() (plans []segmentPlan, nextHorizon int64, err error) {
	filter := p.rules.newFilter(map[int64]bool{})
	for _, s := range p.inputs {
		plan := segmentPlan{segment: s, hasBatches: maps.Clone(filter.hasBatches)}
		err := p.eachBatch(s, func(b batch.Batch, abort *producer.Abort) error {
			v := filter.judge(b, abort != nil)
			plan.changes = plan.changes || v.changes(b)
			if !v.removed {
				plan.keptBytes += int64(b.Size())
			}
			return nil
		})
		if err != nil {
			return nil, 0, err
		}
		plan.merges = plan.changes || plan.keptBytes == 0
		plans = append(plans, plan)
	}
	p.mergeCrowds(plans)
	return plans, filter.nextHorizon, nil
}

// mergeCrowds lets each long run of small segments merge.
func (p *compactionPass) mergeCrowds(plans []segmentPlan) {
	for len(plans) >= crowdedSegments {
		n := slices.IndexFunc(plans, func(plan segmentPlan) bool { return plan.keptBytes > p.config.SegmentBytes/crowdedSegments })
		if n < 0 {
			n = len(plans)
		}
		if n >= crowdedSegments {
			for i := range n {
				plans[i].merges = true
			}
		}
		plans = plans[max(n, 1):]
	}
}

// mergeable counts the leading segments that may become one. Retention goes by a segment's newest
// record, so merging with no limit in time would keep the oldest records for as long as new ones came.
func (p *compactionPass) mergeable(plans []segmentPlan) int {
	maxSpanMs := int64(never)
	if p.config.Delete && p.config.RetentionMs >= 0 {
		maxSpanMs = min(p.config.SegmentMs, p.config.RetentionMs)
	}
	p.cleaner.state.mu.Lock()
	defer p.cleaner.state.mu.Unlock()
	size, oldest := int64(0), int64(never)
	for n, plan := range plans {
		s := plan.segment
		size += plan.keptBytes
		tooLong := plan.keptBytes > 0 && p.cleaner.lastTime(s, p.now)-oldest > maxSpanMs
		if !plan.merges || size > p.config.SegmentBytes || tooLong {
			return max(n, 1)
		}
		if plan.keptBytes > 0 && s.FirstTime != unknown {
			oldest = min(oldest, s.FirstTime)
		}
	}
	return len(plans)
}

// rewrite replaces neighbouring segments with one that holds what the filter keeps of them.
func (p *compactionPass) rewrite(plans []segmentPlan) error {
	var group []*segment.Segment
	for _, plan := range plans {
		group = append(group, plan.segment)
	}
	st, last := p.cleaner.state, group[len(group)-1]
	st.mu.Lock()
	w, appendedAt := st.newWriter(group[0].Base, last.Next, p.config.IndexIntervalBytes), last.AppendedAt
	st.mu.Unlock()

	filter, out := p.rules.newFilter(plans[0].hasBatches), w.Segment
	copyKept := func(b batch.Batch, abort *producer.Abort) error {
		kept, err := filter.apply(b, abort != nil)
		if kept == nil {
			return err
		}
		// A row of the aborted table lasts exactly as long as its marker. Without the marker, a
		// consumer would go on skipping that producer's records.
		if abort != nil && kept.Control() && kept.Count() > 0 {
			out.AddAbort(*abort)
		}
		return w.Add(kept)
	}
	for _, s := range group {
		if err := p.eachBatch(s, copyKept); err != nil {
			w.Discard()
			return err
		}
	}
	out.AppendedAt = appendedAt
	for _, s := range group {
		if out.Size > 0 && out.FirstTime == unknown { // its records have no timestamps
			out.FirstTime = s.FirstTime
		}
	}
	if err := p.cleaner.install(w, group, filter.removedTo); err != nil {
		return err
	}
	return p.cleaner.deleteObsolete()
}

// eachBatch visits a segment's batches. Each batch or marker of an aborted transaction comes with that transaction.
func (p *compactionPass) eachBatch(s *segment.Segment, visit func(batch.Batch, *producer.Abort) error) error {
	st := p.cleaner.state
	st.mu.Lock()
	v := st.view(s)
	st.mu.Unlock()
	defer v.Release()
	if v.Next <= v.LogStart {
		return errOvertaken
	} else if v.Size == 0 {
		return nil
	}
	aborts := map[int64][]producer.Abort{}
	err := p.cleaner.tables.eachAbort(v.Base, v.Next, func(a producer.Abort) {
		aborts[a.ProducerID] = append(aborts[a.ProducerID], a)
	})
	scan := v.ScanBatches(0, v.Size)
	defer scan.Close()
	for err == nil && scan.Next() {
		b := scan.Batch
		var abort *producer.Abort
		if own := aborts[b.ProducerID()]; b.Transactional() && len(own) > 0 && own[0].FirstOffset <= b.BaseOffset() {
			abort = &own[0]
			if b.BaseOffset() >= abort.MarkerOffset {
				aborts[b.ProducerID()] = own[1:]
			}
		}
		if err = p.interrupted(); err == nil {
			err = visit(b, abort)
		}
	}
	return cmp.Or(err, scan.Err)
}

func (p *compactionPass) interrupted() error {
	st := p.cleaner.state
	st.mu.Lock()
	defer st.mu.Unlock()
	if err := st.writable(); err != nil {
		return err
	} else if st.truncating.Load() > 0 {
		return errOvertaken
	}
	return p.ctx.Err()
}
