package commitlog

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/checkpoint"
	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/commitlog/redo"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// numbered returns a log of n synced batches of oneBytes each, with a new epoch every four.
func numbered(config Config, n int) *fixture {
	f := fixtureWith(inPlace, config)
	for i := range n {
		must(f.Append(records(1, fmt.Sprintf("%c=%d", 'a'+i%26, i%10)), FromClient, int32(1+i/4), 0))
		must(f.Sync())
	}
	return f
}

// copyWith returns the log as a start finds it on a copy of the disk, after damage.
func (f *fixture) copyWith(damage func(fsys *vfs.Memory)) *fixture {
	fsys, copied := f.fs.Kill(), &fixture{cfg: f.cfg, options: f.options}
	damage(fsys)
	check(copied.open(fsys))
	return copied
}

func corrupting(path string, position int64, mask byte) func(*vfs.Memory) {
	return func(fsys *vfs.Memory) { check(fsys.Corrupt(path, position, mask)) }
}

// readable returns the batches up to the first error.
func (f *fixture) readable() (data []byte, err error) {
	for offset := f.StartOffset(); offset < f.End().Offset; {
		span, err := f.Read(offset, f.End(), math.MaxInt32, true)
		if err != nil || span.Len() == 0 {
			return data, err
		}
		data, offset = must(span.AppendTo(data)), span.NextOffset
		span.Release()
	}
	return data, f.DamagedTail()
}

// source offers the log as a replica does.
func (f *fixture) source(offset int64) (Copies, error) {
	if found, err := f.ReadVerified(offset, 1<<20); err == nil {
		return found, nil
	}
	return f.store.Salvage(logName, offset, 1<<20)
}

func (f *fixture) scrub() {
	for s, more := f.Scrub(), true; more; {
		var err error
		_, more, err = s.Step(100)
		check(err)
	}
}

// healFrom takes all that the others can give.
func (f *fixture) healFrom(others ...*fixture) {
	for progress := true; progress; {
		f.scrub()
		progress = slices.ContainsFunc(others, func(other *fixture) bool {
			progress, _ := f.Heal(other.source)
			return progress
		})
		if progress && f.DamagedTail() != nil {
			check(f.store.CloseLog(logName))
			f.Log = must(f.store.Open(logName, f.cfg))
		}
	}
}

func (f *fixture) keptAside() (names []string) {
	entries, _ := f.fs.List(filepath.Join(storeDir, asideName))
	for _, e := range entries {
		for _, file := range must(f.fs.List(filepath.Join(storeDir, asideName, e.Name))) {
			names = append(names, fmt.Sprintf("%s/%s:%d", e.Name, strings.TrimLeft(file.Name, "0"), file.Size))
		}
	}
	return names
}

// gapped returns a compacted log in which some batches have a gap on both sides.
func gapped() *fixture {
	f := newFixture(Config{Compact: true})
	for _, key := range "xxaxxxbcxxxxdxxex" {
		f.put(records(1, string(key)+"=1"))
	}
	f.rollNow()
	f.compactAt(10)
	return f
}

func TestNoChangedBitIsEverServedAndEachIsHealed(t *testing.T) {
	for name, build := range map[string]func() *fixture{
		"stopped":   func() *fixture { f := numbered(Config{IndexIntervalBytes: 200}, 6); f.restart(); return f },
		"compacted": func() *fixture { f := gapped(); f.restart(); return f },
		"killed":    func() *fixture { return numbered(Config{}, 4) },
	} {
		good := build()
		want, path := must(good.readable()), good.files(dataSuffix)[0]
		for bit := range int64(8 * len(want)) {
			position, inEpoch := bit/8, bit/8%oneBytes >= 12 && bit/8%oneBytes < 16
			what := fmt.Sprintf("%s, with bit %d of byte %d changed", name, bit%8, position)
			f := good.copyWith(corrupting(path, position, 1<<(bit%8)))
			got, err := f.readable()
			intact := want[:position/oneBytes*oneBytes]
			if inEpoch {
				equal(t, what+": whether all is served", err == nil && bytes.Equal(got, want), true)
			} else if !bytes.Equal(got, intact) || !IsDamage(err) || !f.Damaged() {
				t.Fatalf("%s: %d bytes were served, not %d, and then %v", what, len(got), len(intact), err)
			}
			f.healFrom(good)
			equal(t, what+": damaged after healing", f.Damaged(), false)
			if !inEpoch { // which each run can put right again
				f.fs = f.fs.PowerCut(1)
			}
			equal(t, what+": whether the file is as it was", bytes.Equal(must(vfs.ReadFile(f.fs, path)), want), true)
		}
	}
}

func TestRecoveryNeverLearnsAWrongEpoch(t *testing.T) {
	good := numbered(Config{}, 8)
	want := must(good.readable())
	for bit := range 32 {
		for n := range int64(8) {
			f := good.copyWith(func(fsys *vfs.Memory) {
				check(fsys.Remove(filepath.Join(storeDir, marksName))) // as a power cut may
				check(fsys.Corrupt(good.files(dataSuffix)[0], n*oneBytes+12+int64(bit/8), 1<<(bit%8)))
			})
			equal(t, "epochs", f.epochs, good.epochs)
			// Nothing tells the very last from the first batch of a new epoch that was never synced.
			served := want[:max(7, 8-n/7)*oneBytes]
			equal(t, "whether all is served", bytes.Equal(must(f.readable()), served), true)
		}
	}
}

func TestWithFsyncOffAnEpochInTheTailIsRestoredByItsNeighbours(t *testing.T) {
	good := &fixture{options: Options{NoSync: true}}
	check(good.open(vfs.NewMemory()))
	for i := range int32(8) {
		must(good.Append(records(1, "a=1"), FromClient, 1+i/4, 0))
	}
	for _, mask := range []byte{1, 2, 0x40} {
		for _, n := range []int64{1, 6} {
			f := good.copyWith(corrupting(good.files(dataSuffix)[0], n*oneBytes+15, mask))
			equal(t, "whether all is served", bytes.Equal(must(f.readable()), must(good.readable())), true)
		}
	}
}

func TestEachByteIsCheckedOnceAndOnlyAsFarAsAReadNeeds(t *testing.T) {
	f := newFixture(Config{})
	for range 100 {
		f.put(records(1, "a="+strings.Repeat("x", 100_000)))
	}
	reads := func(offset int64, limit Position) int {
		return count(operations(f.fs, func() { must(f.Read(offset, limit, math.MaxInt32, true)) }), vfs.OpRead, dataSuffix)
	}
	equal(t, "reads of what this run wrote", reads(0, f.End()), 0)
	f.restart()
	if n := reads(98, f.End()); n == 0 || n > 5 {
		t.Errorf("the first read of two batches in 100 took %d reads", n)
	}
	if n := reads(0, f.End()); n > 100 {
		t.Errorf("checking 10 MB took %d reads", n)
	}
	equal(t, "reads the second time", reads(0, f.End()), 0)
}

func TestNothingElseReliesOnUncheckedBytes(t *testing.T) {
	good := numbered(Config{Compact: true}, 6)
	good.rollNow()
	good.restart()
	for name, use := range map[string]func(f *fixture) error{
		"a lookup by time": func(f *fixture) error { _, _, err := f.OffsetForTime(1); return err },
		"compaction":       func(f *fixture) error { return f.Compact(t.Context(), 10, 6) },
	} {
		// The first batch's greatest timestamp becomes 0, which no scan of headers would notice.
		err := use(good.copyWith(corrupting(good.files(dataSuffix)[0], 42, 1)))
		equal(t, name+" met the damage", IsDamage(err), true)
	}
}

func TestDamageInDifferentBatchesOfAllReplicasIsHealed(t *testing.T) {
	// A replica that rolls elsewhere has the same batches in other files.
	build := func(segmentBatches int64, killed bool) *fixture {
		f := numbered(Config{SegmentBytes: segmentBatches * oneBytes}, 12)
		if !killed {
			f.restart()
		}
		return f
	}
	for _, killed := range []bool{false, true} {
		for _, field := range []int64{7, 11, 16, 65} { // the base offset, the length, the magic, a record
			var replicas []*fixture
			for i, damaged := range [][]int64{{1, 7}, {2, 11}, {0, 3, 5}} {
				perSegment := []int64{12, 5, 8}[i]
				good := build(perSegment, killed)
				replicas = append(replicas, good.copyWith(func(fsys *vfs.Memory) {
					for _, n := range damaged {
						check(fsys.Corrupt(good.files(dataSuffix)[n/perSegment], n%perSegment*oneBytes+field, 0x10))
					}
				}))
			}
			for _, f := range replicas {
				f.healFrom(replicas...)
				f.restart()
				got, err := f.readable()
				equal(t, fmt.Sprintf("killed=%t, field %d: the error", killed, field), err, nil)
				equal(t, "whether all is there", bytes.Equal(got, must(build(12, false).readable())), true)
			}
		}
	}
}

func TestDamageThatSpansBatchesIsHealedFromSeveralReplicas(t *testing.T) {
	good := numbered(Config{}, 12)
	good.restart()
	path := good.files(dataSuffix)[0]
	zero := func(fsys *vfs.Memory) {
		edit(fsys, path, func(data []byte) []byte { clear(data[100:600]); return data })
	}
	f := good.copyWith(zero)
	f.healFrom(good.copyWith(corrupting(path, 3*oneBytes+30, 1)), good.copyWith(corrupting(path, 6*oneBytes+30, 1)))
	equal(t, "whether all is there", bytes.Equal(must(f.readable()), must(good.readable())), true)

	f = good.copyWith(zero)
	check(errors.Join(f.DeleteBefore(3), good.DeleteBefore(3)))
	f.healFrom(good)
	equal(t, "whether all after the start is there", bytes.Equal(must(f.readable()), must(good.readable())), true)
}

func TestBatchesOfAnotherHistoryAreNeverTaken(t *testing.T) {
	other := numbered(Config{}, 2)
	for range 4 {
		must(other.Append(records(1, "z=9"), FromClient, 7, 0))
	}
	for _, killed := range []bool{false, true} {
		good := numbered(Config{}, 6)
		if !killed {
			good.restart()
		}
		f := good.copyWith(corrupting(good.files(dataSuffix)[0], 3*oneBytes+65, 1))
		f.scrub()
		progress, err := f.Heal(other.source)
		equal(t, "healing", fmt.Sprint(progress, err), fmt.Sprint(false, ErrNoFit))
	}
}

func TestAReplicaThatHasCompactedFurtherHealsOneThatHasNot(t *testing.T) {
	write := func() *fixture {
		f := newFixture(Config{Compact: true, DeleteRetentionMs: 1000})
		f.put(records(1, "a=1"), records(1, "b=1", "c=1"), transactional(1, 0, 0, "d=1"), abort(1, 0), records(1, "b=2"), records(1, "e"))
		f.rollNow()
		f.restart()
		return f
	}
	behind, ahead := write(), write()
	ahead.compactAt(10)
	damaged := func(f *fixture) *fixture { return f.copyWith(corrupting(f.files(dataSuffix)[0], oneBytes+65, 1)) }

	f := damaged(behind)
	f.healFrom(ahead)
	f.restart()
	equal(t, "contents", f.contents(), "0:a=1 2:c=1 3:d=1 4:abort 5:b=2 6:e")
	equal(t, "aborted", must(f.Aborted(0, 7)), []AbortedTxn{{1, 3}})

	f = damaged(ahead)
	f.healFrom(behind)
	equal(t, "damaged beside a less compacted replica", f.Damaged(), true)
	ahead.compactAt(2000)
	f = damaged(behind)
	f.healFrom(ahead)
	equal(t, "damaged beside a replica that has dropped a tombstone", f.Damaged(), true)
}

func TestATruncationWithinDamageDropsAllOfIt(t *testing.T) {
	good := numbered(Config{}, 8)
	good.restart()
	f := good.copyWith(func(fsys *vfs.Memory) {
		edit(fsys, good.files(dataSuffix)[0], func(data []byte) []byte { clear(data[4*oneBytes : 6*oneBytes]); return data })
	})
	check(f.Truncate(5))
	equal(t, "contents", f.contents(), "0:a=0 1:b=1 2:c=2 3:d=3")
	equal(t, "damaged", f.Damaged(), false)
}

func TestAScrubFindsDamageInWhatThisRunWroteAndRebuildsTheOtherFiles(t *testing.T) {
	f := newFixture(Config{IndexIntervalBytes: 1})
	f.put(records(1, "a=1"), transactional(1, 0, 0, "b=1"), abort(1, 0), records(1, "c=1"))
	f.maintain()
	check(f.store.Checkpoint())
	for _, path := range []string{f.files(indexSuffix)[0], f.files(abortedSuffix)[0], checkpointPath} {
		want := must(vfs.ReadFile(f.fs, path))
		check(f.fs.Corrupt(path, 40, 1))
		f.scrub()
		check(f.store.ScrubCheckpoint())
		equal(t, "whether "+path+" is as it was", bytes.Equal(must(vfs.ReadFile(f.fs, path)), want), true)
	}
	equal(t, "damaged", f.Damaged(), false)
	check(f.fs.Corrupt(f.files(dataSuffix)[0], 65, 1))
	f.scrub()
	equal(t, "damaged", f.Damaged(), true)
}

func TestADamagedAbortedTableIsRebuiltFromTheMarkers(t *testing.T) {
	good := newFixture(Config{})
	good.put(transactional(1, 0, 0, "a=1"), transactional(2, 0, 0, "b=1"))
	good.rollNow()
	good.put(abort(1, 0), transactional(3, 0, 0, "c=1"), abort(3, 0), abort(2, 0), transactional(3, 0, 1, "d=1"), commit(3, 0))
	check(good.DeleteBefore(1)) // nothing is left of the first transaction
	good.restart()
	path := good.files(abortedSuffix)[0]
	damages := []func(*vfs.Memory){func(fsys *vfs.Memory) { check(fsys.Remove(path)) }}
	for position := range int64(len(must(vfs.ReadFile(good.fs, path)))) {
		damages = append(damages, corrupting(path, position, 1))
	}
	for _, damage := range damages {
		f := good.copyWith(damage)
		equal(t, "aborted", must(f.Aborted(3, 8)), []AbortedTxn{{3, 3}, {2, 1}})
		equal(t, "aborted at the start", slices.Contains(must(f.Aborted(1, 2)), AbortedTxn{2, 1}), true)
	}
}

func TestADamagedCheckpointIsRebuiltUnlessSegmentsAreMissingToo(t *testing.T) {
	good := stopped()
	for _, position := range []int64{3, checkpoint.RecordsAt + 9} {
		f := good.copyWith(corrupting(checkpointPath, position, 1))
		equal(t, "contents", f.contents(), stoppedContents)
		equal(t, "aborted", must(f.Aborted(1, 6)), []AbortedTxn{{1, 4}})
		equal(t, "files kept aside", len(f.keptAside()), 1)
	}
	for _, missing := range good.files(dataSuffix) {
		fsys, f := good.fs.Kill(), &fixture{cfg: good.cfg}
		check(fsys.Corrupt(checkpointPath, 3, 1))
		check(fsys.Remove(missing))
		err := f.open(fsys)
		if err == nil {
			err = f.DamagedTail()
		}
		equal(t, "whether the loss of "+missing+" is noticed", IsDamage(err), true)
	}
}

func TestATailThatWasSyncedIsNeverCut(t *testing.T) {
	good := numbered(Config{}, 4)
	path := good.files(dataSuffix)[0]
	withoutMarks := func(fsys *vfs.Memory) { check(fsys.Remove(filepath.Join(storeDir, marksName))) }
	for name, damage := range map[string]func(*vfs.Memory){
		"cut short": func(fsys *vfs.Memory) { edit(fsys, path, func(data []byte) []byte { return data[:2*oneBytes] }) },
		"zeroed":    func(fsys *vfs.Memory) { edit(fsys, path, func(data []byte) []byte { clear(data[150:]); return data }) },
		"changed, with no mark but as no crash could": func(fsys *vfs.Memory) {
			withoutMarks(fsys)
			check(fsys.Corrupt(path, 2*oneBytes+65, 1))
		},
	} {
		f := good.copyWith(damage)
		damaged := must(vfs.ReadFile(f.fs, path))
		f.restart()
		refused(t, f.DamagedTail(), kerr.KafkaStorageError, "records from offset 2 on were durable")
		refused(t, f.try(records(1, "z=1"), FromClient), kerr.KafkaStorageError, "pawl log repair")
		equal(t, name+": contents", f.contents(), "0:a=0 1:b=1")
		equal(t, name+": whether the file is untouched", bytes.Equal(must(vfs.ReadFile(f.fs, path)), damaged), true)
		f.healFrom(good)
		equal(t, name+": contents after healing", f.contents(), good.contents())
	}
}

func TestATornTailIsCutAndKeptAsideThoughALaterWriteSurvived(t *testing.T) {
	good := numbered(Config{SegmentBytes: 3 * oneBytes}, 1)
	for range 3 {
		must(good.Append(records(1, "z=1"), FromClient, 1, 0))
	}
	f := good.copyWith(func(fsys *vfs.Memory) {
		edit(fsys, good.files(dataSuffix)[0], func(data []byte) []byte { clear(data[96:112]); return data })
	})
	equal(t, "the damaged tail", f.DamagedTail(), nil)
	equal(t, "contents", f.contents(), "0:a=0")
	equal(t, "kept aside", f.keptAside(), []string{"00000001-topic-0/1.log:140", "00000001-topic-0/3.log:70"})
	equal(t, "salvaged offset", batch.Batch(must(f.store.Salvage(logName, 2, 1)).Batches).BaseOffset(), 2)
}

func TestOneBadByteInTheRedoFileLosesNoOtherRecordAndIsNeverSilent(t *testing.T) {
	good, _ := sharingFixture()
	// Only the redo file has the last two batches of each log.
	good = &fixture{fs: good.fs.Kill()}
	for _, name := range []string{logName, "other-0"} {
		edit(good.fs, filepath.Join(storeDir, name, firstSegment), func(data []byte) []byte { return data[:oneBytes] })
	}
	recordBytes := int64(redo.Record{Log: logName}.Size()) + oneBytes
	nameAt := int64(redo.Record{}.Size() - fileformat.ChecksumBytes)
	for position := range headerBytes + 4*recordBytes {
		f := good.copyWith(corrupting(redoPath, position, 1))
		logs := []*Log{f.Log, must(f.store.Open("other-0", Config{}))}
		record, within := (position-headerBytes)/recordBytes, (position-headerBytes)%recordBytes
		for i, l := range logs {
			what := fmt.Sprintf("with byte %d changed, %s", position, l.name)
			inName := within >= nameAt-1 && within < nameAt+int64(len(logName))
			if position < headerBytes || record%2 != int64(i) {
				equal(t, what+" ends at", l.End().Offset, 3)
			} else if record < 2 || !inName { // else nothing says whose the last record was
				equal(t, what+" has a damaged tail", IsDamage(l.DamagedTail()), true)
			}
		}
		if position >= headerBytes {
			equal(t, "whether it is reported and kept", f.store.Health().Found > 0 && len(f.keptAside()) == 1, true)
		}
	}
}

func TestALogThatIsSetAsideStartsEmptyAndStillGivesItsBatches(t *testing.T) {
	f := stopped()
	check(f.fs.Remove(f.files(dataSuffix)[1]))
	equal(t, "whether opening meets damage", IsDamage(f.open(f.fs)), true)
	must(f.store.SetAside(logName))
	check(f.open(f.fs.PowerCut(1)))
	equal(t, "end", f.End().Offset, 0)
	equal(t, "salvaged offset", batch.Batch(must(f.store.Salvage(logName, 8, 1)).Batches).BaseOffset(), 8)
	_, err := f.store.Salvage(logName, 5, 1)
	refused(t, err, kerr.KafkaStorageError, "has offset 5 whole")
}

func TestAnAuditReadsTheRedoFileAndTheMarks(t *testing.T) {
	f, _ := sharingFixture()
	check(f.fs.Corrupt(redoPath, headerBytes+40, 1))
	f.put(records(1, "a="+strings.Repeat("x", MaxRedoBytes)))
	edit(f.fs, f.files(dataSuffix)[0], func(data []byte) []byte { return data[:2*oneBytes] })
	var faults []string
	audit := Audit{Fault: func(err error, _ bool) { faults = append(faults, err.Error()) }}
	audit.Batch = func(string, int64, batch.Batch) error { return nil }
	audit.Open(f.fs, storeDir)
	audit.ReportRedo()
	check(audit.Log(logName, ""))
	equal(t, "faults", faults, []string{
		redoPath + " is damaged at byte 16: a record is not valid", logDir + " breaks off at offset 3, but was synced up to 4",
	})
}

func TestATailThatATruncationOrARecoverySyncedIsNeverCut(t *testing.T) {
	truncated := numbered(Config{}, 4)
	check(truncated.Truncate(3))
	shared, _ := sharingFixture()
	recovered := shared.copyWith(func(*vfs.Memory) {})
	for name, good := range map[string]*fixture{"truncated": truncated, "recovered": recovered} {
		f := good.copyWith(corrupting(good.files(dataSuffix)[0], 2*oneBytes+65, 1))
		equal(t, name+": whether a changed byte in the last batch is damage", IsDamage(f.DamagedTail()), true)
	}
}

func TestANewEpochThatWasWrittenWithFsyncOffOutlastsAKillAndAStartWithItOn(t *testing.T) {
	f := &fixture{options: Options{NoSync: true}}
	check(f.open(vfs.NewMemory()))
	f.put(records(1, "a=1"))
	check(f.store.Checkpoint())
	must(f.Append(records(1, "b=1"), FromClient, 1, 0))
	f.options.NoSync = false
	check(f.open(f.fs.Kill()))
	equal(t, "contents", f.contents(), "0:a=1 1:b=1")
}

func TestHealingNeverDropsTheMarkerOfATransactionThatIsStillHere(t *testing.T) {
	write := func() *fixture {
		f := newFixture(compacted)
		f.put(transactional(1, 0, 0, "a=1"), commit(1, 0), records(1, "b=1"), records(1, "c=1"))
		f.rollNow()
		f.compactAt(10)
		f.put(records(1, "a=2"), records(1, "b=2"))
		return f
	}
	behind, ahead := write(), write()
	behind.restart()
	ahead.rollNow()
	ahead.now = 2000
	ahead.maintain() // the producer expires
	ahead.compactAt(2000)
	equal(t, "the replica that has compacted further", ahead.compactAt(3000), "3:c=1 4:a=2 5:b=2")
	healedAt := func(position int64) *fixture {
		f := behind.copyWith(corrupting(behind.files(dataSuffix)[0], position, 1))
		f.healFrom(ahead)
		return f
	}
	// Without the marker, a follower or a rebuild would find the transaction open for ever.
	equal(t, "whether a damaged marker stays damaged", healedAt(oneBytes+65).Damaged(), true)
	equal(t, "after damage past the marker", healedAt(oneBytes+int64(minMarkerBytes)+65).contents(), "0:a=1 1:commit 3:c=1 4:a=2 5:b=2")
	equal(t, "after damage to the transaction's record", healedAt(65).contents(), "1:commit 2:b=1 3:c=1 4:a=2 5:b=2")
}
