package commitlog

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/pawlmq/pawl/internal/storage/commitlog/keymap"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// A meteredFS counts the bytes written to all its files.
type meteredFS struct {
	vfs.FS
	written atomic.Int64
}

type meteredFile struct {
	vfs.File
	written *atomic.Int64
}

func (m *meteredFS) OpenFile(path string, flag int) (vfs.File, error) {
	f, err := m.FS.OpenFile(path, flag)
	if err != nil {
		return nil, err
	}
	return meteredFile{f, &m.written}, nil
}

func (f meteredFile) WriteAt(data []byte, at int64) (int, error) {
	f.written.Add(int64(len(data)))
	return f.File.WriteAt(data, at)
}

// compactionWrites restarts the store, compacts the log, and returns how many bytes that wrote.
func (f *fixture) compactionWrites() int64 {
	check(f.store.Close())
	metered := &meteredFS{FS: f.fs}
	f.store = must(OpenStore(metered, storeDir, f.options))
	f.Log = must(f.store.Open(logName, f.cfg))
	metered.written.Store(0)
	f.compactAt(10)
	return metered.written.Load()
}

// newMapFixture has a compacted log with Kafka's dirty ratio, whose map holds so many keys.
func newMapFixture(mapKeys int, segmentBytes int64) *fixture {
	f := &fixture{
		cfg:     Config{Compact: true, SegmentBytes: segmentBytes, MinCleanableRatio: 0.5},
		options: Options{CompactionMapBytes: mapKeys * keymap.BytesPerKey, compactionSecret: [16]byte{1}},
	}
	check(f.open(vfs.NewMemory()))
	return f
}

// putKeys writes a record for each key, closes the segment, and notes the offset of each key's last record.
func (f *fixture) putKeys(last map[int]int64, keys []int) {
	for chunk := range slices.Chunk(keys, 20) {
		var pairs []string
		for i, key := range chunk {
			pairs, last[key] = append(pairs, fmt.Sprintf("%d=%040d", key, 0)), f.End().Offset+int64(i)
		}
		f.put(records(1, pairs...))
	}
	f.rollNow()
}

func (f *fixture) wantOnly(t *testing.T, last map[int]int64) {
	t.Helper()
	var offsets []int64
	for _, b := range must(readAll(f.Log, 1<<20)) {
		for _, r := range recordsOf(b, 0) {
			offsets = append(offsets, r.offset)
		}
	}
	if !slices.Equal(offsets, slices.Sorted(maps.Values(last))) {
		t.Fatalf("the %d records that are left are not the last of the %d keys", len(offsets), len(last))
	}
}

func TestOnePassFinishesAndWritesLessThanTheLogHoweverSmallTheMap(t *testing.T) {
	const keys = 2000
	for _, mapKeys := range []int{keys / 100, keys / 3, keys - 1, keys} {
		for _, segmentBytes := range []int64{20_000, 1 << 30} {
			f, last, random := newMapFixture(mapKeys, segmentBytes), map[int]int64{}, rand.New(rand.NewPCG(1, 1))
			for _, count := range []int{keys, keys / 10, keys * 2} { // the first pass leaves a clean part for the others
				f.putKeys(last, slices.Concat(random.Perm(keys)[:min(count, keys)], random.Perm(keys)[:count/2]))
				if count < keys {
					continue // too little is dirty
				}
				size := f.SizeBytes()
				if written := f.compactionWrites(); written > size {
					t.Errorf("a map of %d keys wrote %d bytes for a log of %d", mapKeys, written, size)
				}
				f.wantOnly(t, last)
			}
		}
	}
}

func TestCompactionCopiesNoSegmentThatItDoesNotChange(t *testing.T) {
	f, last := newMapFixture(100, 1<<30), map[int]int64{}
	f.cfg.MinCleanableRatio = 0
	for segment := range 5 {
		var keys []int
		for key := range 1000 {
			keys = append(keys, 1000*segment+key)
		}
		f.putKeys(last, keys)
	}
	before, segmentBytes := f.files(dataSuffix), f.SizeBytes()/5
	if written := f.compactionWrites(); written > 1000 {
		t.Errorf("a pass over unique keys wrote %d bytes", written)
	}
	equal(t, "segments", f.files(dataSuffix), before)

	f.putKeys(last, []int{2500})
	before = f.files(dataSuffix)
	if written := f.compactionWrites(); written > segmentBytes*11/10 {
		t.Errorf("changing a segment of %d bytes wrote %d", segmentBytes, written)
	}
	equal(t, "other segments", slices.Delete(f.files(dataSuffix), 2, 3), slices.Delete(before, 2, 3))
	f.wantOnly(t, last)
}

func TestSmallSegmentsAreMergedOnceTheyCrowd(t *testing.T) {
	f, last := newMapFixture(100, 1<<20), map[int]int64{}
	for key := range crowdedSegments - 1 {
		f.putKeys(last, []int{key})
	}
	f.compactAt(10)
	equal(t, "segments", len(f.files(dataSuffix)), crowdedSegments-1)
	f.cfg.MinCleanableRatio = 0
	f.restart()
	f.putKeys(last, []int{-1})
	f.compactAt(10)
	equal(t, "segments of a crowd", len(f.files(dataSuffix)), 1)
	f.wantOnly(t, last)
}

func TestAnInterruptedPassIsFinishedAfterAPowerCutWhateverTheDirtyRatio(t *testing.T) {
	f, last, random := newMapFixture(100, 10_000), map[int]int64{}, rand.New(rand.NewPCG(1, 1))
	f.putKeys(last, random.Perm(1000))
	f.compactAt(10)
	var hot []int
	for range 1200 {
		hot = append(hot, -1-random.IntN(20))
	}
	f.putKeys(last, hot)
	f.putKeys(last, []int{1000}) // this segment does not change, so the next is written separately
	f.putKeys(last, []int{-1, -1})

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	f.fs.SetHook(func(op vfs.Op) error {
		if op.Kind == vfs.OpRename && strings.HasSuffix(op.Path, ".compacting") {
			cancel()
		}
		return nil
	})
	if err := f.Compact(ctx, 10, f.Synced().Offset); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
	check(f.open(f.fs.PowerCut(1)))
	f.compactAt(10)
	f.wantOnly(t, last)
	equal(t, "the next pass", operations(f.fs, func() { check(f.Compact(t.Context(), 10, f.Synced().Offset)) }), nil)
}

func TestOffsetsTooFarApartForTheMapTakeSeveralPasses(t *testing.T) {
	f := newFixture(compacted)
	for _, offset := range []int64{0, keymap.MaxOffset - 1, keymap.MaxOffset + 1, 1 << 50} {
		check(f.replicate(at(offset, 0, records(1, "a=1", "a=2"))))
	}
	must(f.Sync())
	f.rollNow()
	f.compactAt(10)
	equal(t, "the first pass's end", f.compaction.compactedTo, keymap.MaxOffset+1)
	f.compactAt(10)
	equal(t, "contents", f.compactAt(10), fmt.Sprint(1<<50+1, ":a=2"))
}
