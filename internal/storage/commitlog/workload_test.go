package commitlog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// A workload drives three logs at random. Before each change to the disk it can
// cut the power to a copy, recover that, and compare it with the models.
type workload struct {
	cutting   bool                 // at every change to the disk
	cutOnly   []string             // if not nil, the only operations that it cuts before
	churning  bool                 // logs are often removed
	following bool                 // the logs are followers
	sharing   bool                 // it syncs often, and all its logs together
	faultRate float64              // of operations that fail
	skipSync  func(op vfs.Op) bool // a planted bug

	random  *rand.Rand
	options Options
	fs      *vfs.Memory
	store   *Store
	logs    []*Log
	models  []*model
	now     int64
	epoch   int32
	serial  int

	opening  bool
	within   string  // the kind of truncation that is under way, as a prefix
	quiet    bool    // no cuts or faults, while the test itself reads
	crash    *moment // to go on from, after this step
	cuts     int
	coverage map[string]int
	err      error
}

// A moment is a disk after a crash, and what may be on it.
type moment struct {
	fs     *vfs.Memory
	models []*model
}

var modelNames = []string{"deleted-0", "compacted-0", "both-0"}

func newModel(i int) *model {
	return &model{config: Config{
		SegmentBytes: 700, SegmentMs: 400, IndexIntervalBytes: 100, Delete: i != 1, Compact: i != 0,
		RetentionBytes: 2000, RetentionMs: 900, DeleteRetentionMs: 100, MinCleanableRatio: 0.2,
	}}
}

func cloneModels(models []*model) (clones []*model) {
	for _, m := range models {
		clones = append(clones, m.clone())
	}
	return clones
}

func (w *workload) run(seed uint64, steps int) error {
	w.random = rand.New(rand.NewPCG(seed, 1))
	w.options = Options{MaxOpenFiles: 1 + w.random.IntN(12), CompactionMapBytes: 50 + w.random.IntN(800)/4, NoSync: seed%5 == 4}
	w.options.compactionSecret = [16]byte{1, byte(seed)}
	w.options.pieceBytes, w.options.redoBytes = 64<<(seed%7), 200<<(seed%6)
	w.options.CheckpointReserveBytes = int64(seed%3) * 200
	w.now, w.coverage = 1000, map[string]int{}
	w.resume(moment{vfs.NewMemory(), []*model{newModel(0), newModel(1), newModel(2)}})
	for step := 0; step < steps && w.err == nil; step++ {
		w.now += int64(w.random.IntN(20))
		err := w.step(w.random.IntN(len(w.logs)))
		if err != nil && (w.faultRate == 0 || !errors.Is(err, errInjected)) {
			w.fail(err)
		} else if err != nil && w.crash == nil && w.random.IntN(3) == 0 {
			w.crash = w.crashNow()
		}
		if w.crash != nil {
			w.resume(*w.crash)
		}
	}
	if w.err != nil {
		return fmt.Errorf("seed %d: %w", seed, w.err)
	}
	return nil
}

func (w *workload) fail(err error) {
	if w.err == nil && err != nil {
		w.err, w.cutting = err, false
	}
}

func (w *workload) crashNow() *moment {
	if w.random.IntN(2) == 0 {
		return &moment{w.fs.Kill(), cloneModels(w.models)}
	}
	return &moment{w.fs.PowerCut(w.random.Uint64()), cloneModels(w.models)}
}

// resume starts the store on a disk, and goes on from what it finds.
func (w *workload) resume(at moment) {
	w.fs, w.models, w.crash, w.opening = at.fs, at.models, nil, true
	w.epoch++
	w.fs.SetHook(w.hook)
	var err error
	w.store, w.logs, err = w.openAll(at)
	w.opening = false
	if err != nil {
		w.fail(err)
		return
	}
	w.quiet = true
	w.fail(w.verify(w.logs, w.models))
	w.quiet = false
	for i, m := range w.models {
		m.adopt(w.logs[i])
	}
}

func (w *workload) openAll(at moment) (store *Store, logs []*Log, err error) {
	if store, err = OpenStore(at.fs, storeDir, w.options); err != nil {
		return nil, nil, err
	}
	store.checkpoints.file.SlackBytes = 1000
	for i, m := range at.models {
		l, err := store.Open(modelNames[i], m.config)
		if err != nil {
			return nil, nil, err
		} else if l.Synced() != l.End() {
			return nil, nil, fmt.Errorf("%s was opened with %v synced of %v", l.name, l.Synced(), l.End())
		}
		logs = append(logs, l)
	}
	return store, logs, nil
}

func (w *workload) verify(logs []*Log, models []*model) error {
	for i, m := range models {
		if err := m.verify(logs[i], w.random); err != nil {
			return fmt.Errorf("%s: %w", modelNames[i], err)
		}
	}
	return noDamageFound(w.store)
}

func (w *workload) hook(op vfs.Op) error {
	if w.quiet {
		return nil
	}
	if w.cutting && op.Mutates() && (w.cutOnly == nil || slices.Contains(w.cutOnly, w.describe(op))) {
		w.coverage[w.describe(op)]++
		w.cuts++
		if err := w.cut(op); err != nil {
			w.fail(fmt.Errorf("power cut before %v: %w", op, err))
		}
		// Crashes come often in recovery, so that they pile up.
		if w.crash == nil && (w.random.IntN(150) == 0 || w.opening && w.random.IntN(70) == 0) {
			w.crash = w.crashNow()
		}
	}
	if w.skipSync != nil && (op.Kind == vfs.OpSync || op.Kind == vfs.OpSyncDir) && w.skipSync(op) {
		return vfs.ErrSkipSync
	}
	if !w.opening && w.random.Float64() < w.faultRate {
		return errInjected
	}
	return nil
}

// cut recovers what a power cut before op would leave, and checks the log that op
// belongs to. It checks the others too if op is the store's, and now and then.
func (w *workload) cut(op vfs.Op) error {
	store, err := OpenStore(w.fs.PowerCut(w.random.Uint64()), storeDir, w.options)
	if err != nil {
		return err
	}
	owner := slices.IndexFunc(modelNames, func(name string) bool { return strings.Contains(op.Path, name) })
	for i, m := range w.models {
		if owner >= 0 && owner != i && w.random.IntN(8) > 0 {
			continue
		}
		l, err := store.Open(modelNames[i], m.config)
		if err == nil {
			err = cmp.Or(l.DamagedTail(), m.verify(l, w.random), noDamageFound(store))
		}
		if err != nil {
			return fmt.Errorf("%s: %w", modelNames[i], err)
		}
	}
	return nil
}

// noDamageFound checks that no crash leaves what must be healed, or passes for damage.
func noDamageFound(store *Store) error {
	if found := store.Health().Found; found > 0 {
		return fmt.Errorf("damage was found in %d places", found)
	}
	return nil
}

// describe names the kind of an operation and of its file.
func (w *workload) describe(op vfs.Op) string {
	what := op.Path[strings.LastIndexAny(op.Path, "./")+1:]
	if slices.Contains(modelNames, what) {
		what = "log directory"
	}
	if w.opening {
		return fmt.Sprintf("recovery: %s %s", op.Kind, what)
	}
	return fmt.Sprintf("%s%s %s", w.within, op.Kind, what)
}

func (w *workload) step(i int) error {
	l, m := w.logs[i], w.models[i]
	switch n := w.random.IntN(200); {
	case w.churning && n%8 == 0:
		return w.recreate(i)
	case w.sharing && n < 125 && n%6 == 0:
		w.syncTogether()
		return nil
	case w.sharing && n < 125 && n%3 == 0:
		return w.sync(l, m)
	case w.following && n < 125:
		return w.follow(l, m)
	case n < 125:
		return w.append(l, m)
	case n < 155:
		return w.sync(l, m)
	case n < 165:
		return w.checkpoint(w.store.Checkpoint)
	case n < 175:
		highWatermark := w.limit(l)
		return w.moveStart(l, m, highWatermark, func() error { return l.Maintain(w.now, highWatermark) })
	case n < 190:
		return l.Compact(context.Background(), w.now, w.limit(l))
	case n < 194:
		offset := min(l.StartOffset()+w.random.Int64N(20), l.End().Offset)
		return w.moveStart(l, m, offset, func() error { return l.DeleteBefore(offset) })
	case n < 195:
		return w.recreate(i)
	case n < 196:
		err := w.checkpoint(w.store.Close)
		w.crash = w.crashNow()
		return err
	case w.faultRate > 0: // a failed log has no end to read up to
		return nil
	}
	w.epoch++
	w.quiet = true
	defer func() { w.quiet = false }()
	return w.verify(w.logs, w.models)
}

func (w *workload) sync(l *Log, m *model) error {
	end, err := l.Sync()
	if err == nil && !w.options.NoSync {
		m.acknowledged = end.Offset
	}
	return err
}

func (w *workload) syncTogether() {
	for i, synced := range SyncTogether(w.logs...) {
		if synced && !w.options.NoSync {
			w.models[i].acknowledged = w.models[i].end()
		}
	}
}

func (w *workload) checkpoint(run func() error) error {
	err := run()
	for _, m := range w.models {
		if err == nil && w.faultRate == 0 { // a checkpoint passes over a log that has failed
			m.acknowledged = m.end()
		}
	}
	return err
}

func (w *workload) moveStart(l *Log, m *model, atMost int64, run func() error) error {
	before := m.maxStart
	m.maxStart = max(before, atMost)
	err := run()
	if l.StartOffset() > m.minStart && (l.savedEnd < l.segments[0].Base || l.hasUnsavedGap()) {
		m.mayForget = m.mayForget || w.faultRate > 0
	}
	m.minStart = l.StartOffset()
	if err == nil {
		m.maxStart = max(before, m.minStart)
	}
	return err
}

func (w *workload) recreate(i int) (err error) {
	w.models[i].removing = true
	if err = w.store.Remove(modelNames[i]); err == nil {
		w.models[i] = newModel(i)
		w.logs[i], err = w.store.Open(modelNames[i], w.models[i].config)
	}
	if err != nil {
		w.crash = w.crashNow()
	}
	return err
}

func (w *workload) append(l *Log, m *model) error {
	b, origin := w.nextBatch(m)
	if resent := w.resend(m); resent != nil && !m.mayForget {
		got, err := l.Append(slices.Clone(resent), FromClient, w.epoch, w.now)
		if want := (Appended{resent.BaseOffset(), resent.LastOffset(), resent.MaxTimestamp(), true}); err == nil && got != want {
			err = fmt.Errorf("a resent batch got %v, not %v", got, want)
		}
		return err
	}
	expected := slices.Clone(b)
	expected.SetBaseOffset(m.end())
	expected.SetLeaderEpoch(w.epoch)
	m.history = append(m.history, expected)
	got, err := l.Append(b, origin, w.epoch, w.now)
	if err != nil {
		m.history = m.history[:len(m.history)-1]
	} else if got.BaseOffset != expected.BaseOffset() || got.Duplicate {
		return fmt.Errorf("an append at %d got %v", expected.BaseOffset(), got)
	}
	return err
}

// resend sometimes picks one of the idempotent producer's last five batches.
func (w *workload) resend(m *model) batch.Batch {
	own := slices.DeleteFunc(slices.Clone(m.history), func(b batch.Batch) bool { return b.ProducerID() != 0 })
	if len(own) == 0 || w.random.IntN(12) > 0 {
		return nil
	}
	return own[len(own)-1-w.random.IntN(min(len(own), 5))]
}

// nextBatch writes for no producer, an idempotent one (0) or a transactional one.
func (w *workload) nextBatch(m *model) (batch.Batch, Origin) {
	b := batch.NewBuilder()
	if id := w.random.Int64N(4) - 1; id >= 0 && !m.mayForget {
		producers, _ := producersAfter(m.history)
		p, ok := producers[id]
		if !ok {
			p = Producer{LastSequence: -1, TxnStartOffset: -1}
		}
		if p.TxnStartOffset >= 0 && w.random.IntN(2) == 0 {
			return batch.NewMarker(id, p.Epoch+int16(w.random.IntN(2)), w.random.IntN(2) == 0, w.epoch, w.now), FromCoordinator
		}
		b.ProducerID, b.ProducerEpoch, b.BaseSequence, b.Transactional = id, p.Epoch, p.LastSequence+1, id > 0
	}
	if w.random.IntN(10) == 0 {
		b.Codec = batch.Snappy
	}
	for range 1 + w.random.IntN(3) {
		var value []byte
		w.serial++
		if w.random.IntN(5) > 0 {
			value = fmt.Appendf(nil, "%0*d", w.random.IntN(30), w.serial)
		}
		b.Add(w.now+w.random.Int64N(100), fmt.Appendf(nil, "k%d", w.random.IntN(10)), value)
	}
	return b.Build(), FromClient
}
