package commitlog

import (
	"math"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/storage/commitlog/checkpoint"
	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

const checkpointPath = storeDir + "/" + checkpointName

// stopped returns a cleanly stopped log with a compacted segment, two others, and
// every kind of file.
func stopped() *fixture {
	f := fixtureWith(inPlace, Config{Compact: true, IndexIntervalBytes: 1})
	f.put(records(1, "z=0"), records(2, "a=1"), records(3, "a=2"), records(4, "b=1"))
	f.rollNow()
	f.compactAt(10)
	check(f.DeleteBefore(1))
	f.put(transactional(1, 0, 0, "c=1"), abort(1, 0), transactional(2, 0, 0, "d=1"))
	f.rollNow()
	f.put(idempotent(3, 0, 0, "e=1"), records(5, "f=1"))
	check(f.store.Close())
	return f
}

const stoppedContents = "2:a=2 3:b=1 4:c=1 5:abort 6:d=1 7:e=1 8:f=1"

func TestOpeningAfterACleanStopOnlyListsTheDirectory(t *testing.T) {
	f := stopped()
	f.store = must(OpenStore(f.fs, storeDir, Options{}))
	equal(t, "operations", operations(f.fs, func() { f.Log = must(f.store.Open(logName, f.cfg)) }), []string{"list " + logName})
	equal(t, "contents", f.contents(), stoppedContents)
}

func TestOpeningAfterACrashReadsOnlyTheTail(t *testing.T) {
	f := stopped()
	// A scan of what the checkpoint covers would find this, and cut there.
	edit(f.fs, f.files(dataSuffix)[2], flip(int(oneBytes-2)))
	check(f.open(f.fs))
	f.put(records(6, "g=1"))
	killed := f.fs.Kill()
	ops := operations(killed, func() { check(f.open(killed)) })
	equal(t, "end", f.End().Offset, 10)
	equal(t, "reads of older segments", count(ops, vfs.OpRead, dataSuffix)-count(ops, vfs.OpRead, "7"+dataSuffix), 0)
}

func TestATailTornAtAnyByteIsCutToWholeBatches(t *testing.T) {
	f := fixtureWith(inPlace, Config{})
	for _, pair := range []string{"a=1", "b=2", "c=3"} {
		check(f.try(records(1, pair), FromClient))
	}
	path, whole := f.files(dataSuffix)[0], f.fs
	for size := range 3 * oneBytes {
		for _, tear := range []func([]byte) []byte{
			func(data []byte) []byte { return data[:size] },
			func(data []byte) []byte { return append(data[:size], slices.Repeat([]byte{0xff}, 200)...) },
		} {
			torn := whole.Kill()
			edit(torn, path, tear)
			check(f.open(torn))
			equal(t, "end", f.End(), Position{size / oneBytes, size / oneBytes * oneBytes})
			equal(t, "file size", int64(len(must(vfs.ReadFile(torn, path)))), f.End().Bytes)
		}
	}
}

func TestDamageBeforeTheRecoveryPointIsReportedAndLeftAlone(t *testing.T) {
	shorten := func(data []byte) []byte { return data[:len(data)-1] }
	for name, c := range map[string]struct {
		damage func(f *fixture)
		words  string
	}{
		"a missing segment":      {func(f *fixture) { check(f.fs.Remove(f.files(dataSuffix)[0])) }, "missing or cut short"},
		"a short active segment": {func(f *fixture) { edit(f.fs, f.files(dataSuffix)[2], shorten) }, "7.log is damaged"},
		"a missing directory":    {func(f *fixture) { check(f.fs.RemoveAll(logDir)) }, "does not exist"},
	} {
		t.Run(name, func(t *testing.T) {
			f := stopped()
			c.damage(f)
			ops := operations(f.fs, func() { refused(t, f.open(f.fs), kerr.KafkaStorageError, c.words) })
			equal(t, "changes", count(ops, vfs.OpWrite, "")+count(ops, vfs.OpTruncate, "")+count(ops, vfs.OpRemove, ""), 0)
			check(f.store.Close())
			equal(t, "open files", f.fs.OpenFiles(), 0)
		})
	}
}

func TestDamageThatOpeningCannotSeeIsReportedByTheRead(t *testing.T) {
	f := stopped()
	edit(f.fs, f.files(dataSuffix)[2], flip(int(oneBytes)+9))
	check(f.open(f.fs))
	_, err := f.Read(8, f.End(), 1000, true)
	refused(t, err, kerr.KafkaStorageError, "7.log is damaged at byte 70")
}

func TestAnUnknownVersionIsRefused(t *testing.T) {
	for suffix, use := range map[string]func(f *fixture) error{
		checkpointName: func(*fixture) error { return nil },
		indexSuffix:    func(f *fixture) error { _, err := readAll(f.Log, 100); return err },
		abortedSuffix:  func(f *fixture) error { _, err := f.Aborted(4, 6); return err },
	} {
		f := stopped()
		edit(f.fs, append(f.files(suffix), checkpointPath)[0], func(data []byte) []byte {
			return append(fileformat.Format{Magic: string(data[:8]), Version: 9}.Header(), data[headerBytes:]...)
		})
		err := f.open(f.fs)
		if err == nil {
			err = use(f)
		}
		reads := map[string]string{checkpointName: "3", indexSuffix: "1", abortedSuffix: "1"}[suffix]
		refused(t, err, kerr.KafkaStorageError, suffix+" has unknown format version 9: this Pawl reads version "+reads)
	}
}

func TestADamagedIndexIsRebuiltWhenNeeded(t *testing.T) {
	for name, damage := range map[string]func([]byte) []byte{
		"emptied":    func([]byte) []byte { return nil },
		"cut short":  func(data []byte) []byte { return data[:len(data)/2] },
		"its header": flip(2),
		"an entry":   flip(9000),
	} {
		f := newFixture(Config{IndexIntervalBytes: 100})
		for i := range int64(1000) {
			check(f.try(records(i, "a=1"), FromClient))
		}
		f.restart()
		path := f.files(indexSuffix)[0]
		want := must(vfs.ReadFile(f.fs, path))
		edit(f.fs, path, damage)
		equal(t, name+": batches", len(must(readAll(f.Log, 500))), 1000)
		equal(t, name+": the same index", slices.Equal(must(vfs.ReadFile(f.fs, path)), want), true)
	}
}

func TestLogsAreRebuiltWithoutTheCheckpoint(t *testing.T) {
	f := stopped()
	check(f.open(f.fs))
	producers := f.Producers()
	f.put(abort(2, 0))
	f.rollNow()
	var midway *vfs.Memory // with a compacted segment beside those that it replaces
	f.fs.SetHook(func(op vfs.Op) error {
		if op.Kind == vfs.OpSyncDir && midway == nil {
			midway = f.fs.Kill()
		}
		return nil
	})
	compactedContents := f.compactAt(20)
	for fsys, want := range map[*vfs.Memory]string{stopped().fs: stoppedContents, midway: compactedContents} {
		check(fsys.SyncDir(logDir))
		check(fsys.Remove(checkpointPath))
		must(OpenStore(fsys, storeDir, Options{})) // a crash before the log is opened changes nothing
		check(f.open(fsys.PowerCut(1)))
		equal(t, "contents", f.contents(), want)
		equal(t, "start", f.StartOffset(), 1)
		equal(t, "aborted", must(f.Aborted(1, 6)), []AbortedTxn{{1, 4}})
		equal(t, "producer", f.Producers()[2], producers[2])
		f.restart()
		equal(t, "contents after a restart", f.contents(), want)
	}
}

func TestARebuildReportsDamageBeforeTheLastSegment(t *testing.T) {
	f := stopped()
	check(f.fs.Remove(checkpointPath))
	edit(f.fs, f.files(dataSuffix)[1], flip(65))
	check(f.open(f.fs))
	refused(t, f.DamagedTail(), kerr.KafkaStorageError, "4.log is damaged at byte 0")
	equal(t, "contents", f.contents(), "2:a=2 3:b=1")
}

// FuzzRecovery changes one file of a log. Opening and using the log may then fail,
// but must not panic, and what opens once must open again with the same bounds.
func FuzzRecovery(f *testing.F) {
	base := stopped()
	check(base.open(base.fs))
	base.put(abort(2, 0), transactional(1, 0, 1, "g=1"))
	base.rollNow()
	base.put(commit(1, 1))
	paths := append(base.files(""), checkpointPath, logDir+"/00000000000000000012.log",
		logDir+"/00000000000000000004-00000000000000000007-9.log")
	for i := range paths {
		data, _ := vfs.ReadFile(base.fs, paths[i])
		f.Add(uint8(i), data, false)
		f.Add(uint8(i), data[:len(data)/2], true)
	}
	f.Add(uint8(len(paths)), base.store.checkpoints.file.States[logName], false)
	f.Fuzz(func(t *testing.T, which uint8, data []byte, rebuild bool) {
		fsys := base.fs.Kill()
		if i := int(which) % (len(paths) + 1); i < len(paths) {
			check(must(fsys.OpenFile(paths[i], os.O_RDWR|os.O_CREATE)).Close())
			check(fsys.SyncDir(filepath.Dir(paths[i])))
			edit(fsys, paths[i], func([]byte) []byte { return data })
		} else { // a record whose checksum is right
			edit(fsys, checkpointPath, func(old []byte) []byte { return checkpoint.AppendRecord(old, checkpoint.Whole, logName, data) })
		}
		if rebuild {
			check(fsys.Remove(checkpointPath))
		}
		g := &fixture{cfg: base.cfg}
		if g.open(fsys) != nil {
			return
		}
		_, _ = readAll(g.Log, 100)
		_, _ = g.Aborted(g.StartOffset(), math.MaxInt64)
		_, _, _ = g.MaxTime()
		_ = g.try(abort(1, 5), FromCoordinator)
		_ = g.try(abort(2, 5), FromCoordinator)
		_ = g.Compact(t.Context(), 100, g.End().Offset)
		start, end := g.StartOffset(), g.End().Offset
		g.restart()
		equal(t, "start and end", []int64{g.StartOffset(), g.End().Offset}, []int64{start, end})
	})
}

func TestALogRepairedByHandOpensAgain(t *testing.T) {
	for removed, want := range []string{
		"4:c=1 5:abort 6:d=1 7:e=1 8:f=1",
		"2:a=2 3:b=1 7:e=1 8:f=1", // the gap follows a segment whose name says where it ends
		"2:a=2 3:b=1 4:c=1 5:abort 6:d=1",
	} {
		f := stopped()
		check(f.fs.Remove(f.files(dataSuffix)[removed]))
		check(f.fs.Remove(checkpointPath))
		check(f.open(f.fs))
		equal(t, "contents", f.contents(), want)
		check(f.store.Close())
		equal(t, "opening again", f.open(f.fs), nil)
		equal(t, "contents after a restart", f.contents(), want)
	}
}

func TestALogThatIsAheadOfTheCheckpointIsNotTakenForATornTail(t *testing.T) {
	f, empty := stopped(), newFixture(Config{})
	edit(f.fs, checkpointPath, func([]byte) []byte { return must(vfs.ReadFile(empty.fs, checkpointPath)) })
	before := f.files("")
	refused(t, f.open(f.fs), kerr.KafkaStorageError, "4-1.log was compacted from offsets up to 4")
	equal(t, "files", f.files(""), before)
}

func TestAnUnknownKindOfCheckpointRecordIsRefused(t *testing.T) {
	f := stopped()
	edit(f.fs, checkpointPath, func(data []byte) []byte { return checkpoint.AppendRecord(data, 4, logName, nil) })
	refused(t, f.open(f.fs), kerr.KafkaStorageError, "a record has the unknown kind 4")
}

func TestTheIndexOfWhatWasCutDoesNotComeBack(t *testing.T) {
	for how, cut := range map[string]func(f *fixture){
		"by a truncation": func(f *fixture) { check(f.Truncate(2)) },
		"by hand": func(f *fixture) {
			check(f.store.Close())
			edit(f.fs, f.files(dataSuffix)[0], func(data []byte) []byte { return data[:2*oneBytes] })
			check(f.fs.Remove(checkpointPath))
			check(f.open(f.fs))
		},
	} {
		f := newFixture(Config{IndexIntervalBytes: 1})
		for range 10 {
			f.put(records(1, "a=1"))
		}
		check(f.store.Checkpoint())
		edit(f.fs, f.files(indexSuffix)[0], slices.Clone) // durable, as the kernel makes it in time
		cut(f)
		for range 8 {
			f.put(records(1, "a=longer"))
		}
		check(f.store.Checkpoint())
		refilled := f.fs
		for seed := range uint64(20) {
			check(f.open(refilled.PowerCut(seed)))
			_, err := f.Read(7, f.End(), 1000, true)
			equal(t, "the error after a cut "+how, err, nil)
		}
	}
}
