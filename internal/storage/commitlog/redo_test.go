package commitlog

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/filecache"
	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

const redoPath = storeDir + "/@redo"

// sharingFixture has two logs of three batches, of which two are only in the redo file.
func sharingFixture() (f *fixture, other *Log) {
	f = newFixture(Config{})
	other = must(f.store.Open("other-0", Config{}))
	for range 3 {
		f.store.appendAndSync(f.Log)
		f.store.appendAndSync(other)
	}
	return f, other
}

// appendAndSync uses the redo file if it can.
func (s *Store) appendAndSync(l *Log) {
	must(l.Append(records(1, "a=1"), FromClient, 0, 0))
	must(l.Sync())
}

// requireAfterPowerCuts checks where a log ends, whatever a power cut now keeps.
func requireAfterPowerCuts(t *testing.T, fsys *vfs.Memory, name string, want int64) {
	t.Helper()
	for seed := range uint64(20) {
		l := must(must(OpenStore(fsys.PowerCut(seed), storeDir, Options{})).Open(name, Config{}))
		equal(t, "the end of "+name, l.End().Offset, want)
	}
}

func failing(kind vfs.Kind, path string) func(vfs.Op) error {
	return func(op vfs.Op) error {
		if op.Kind == kind && strings.HasPrefix(op.Path, path) {
			return errInjected
		}
		return nil
	}
}

func TestACheckpointDeletesTheRedoFile(t *testing.T) {
	f, _ := sharingFixture()
	must(vfs.ReadFile(f.fs, redoPath))
	check(f.store.Checkpoint())
	_, err := f.fs.OpenFile(redoPath, os.O_RDONLY)
	equal(t, "the file is gone", os.IsNotExist(err), true)
}

func TestSyncTogetherTakesOneFsyncAndSaysWhichLogsItLeft(t *testing.T) {
	f := newFixture(Config{})
	const isNew, isLarge = 2, 5
	logs := make([]*Log, 8)
	for i := range logs {
		logs[i] = must(f.store.Open(fmt.Sprint("log-", i), Config{}))
		if i != isNew {
			f.store.appendAndSync(logs[i])
		}
		value := "1"
		if i == isLarge {
			value = strings.Repeat("x", MaxRedoBytes)
		}
		must(logs[i].Append(records(1, "a="+value), FromClient, 0, 0))
	}

	fsyncs := 0
	f.fs.SetHook(func(op vfs.Op) error {
		if op.Kind == vfs.OpSync {
			fsyncs++
		}
		return nil
	})
	synced := SyncTogether(logs...)
	equal(t, "fsyncs", fsyncs, 1)
	for i, l := range logs {
		equal(t, l.name+" was reported", synced[i], i != isNew && i != isLarge)
		equal(t, l.name+" was synced", l.Synced() == l.End(), synced[i])
		if synced[i] {
			requireAfterPowerCuts(t, f.fs, l.name, 2)
		}
	}
}

func TestSharingLeavesFilesThatCanBeClosedWithoutAnFsync(t *testing.T) {
	f := &fixture{options: Options{MaxOpenFiles: 32}}
	check(f.open(vfs.NewMemory()))
	logs := make([]*Log, 100)
	for i := range logs {
		logs[i] = must(f.store.Open(fmt.Sprint("log-", i), Config{}))
		f.store.appendAndSync(logs[i])
	}
	appending, shared := false, 0
	f.fs.SetHook(func(op vfs.Op) error {
		if op.Kind == vfs.OpSync && appending {
			t.Errorf("an append waited for an fsync of %s", op.Path)
		} else if op.Kind == vfs.OpSync && op.Path == redoPath {
			shared++
		}
		return nil
	})
	for sharers := range slices.Chunk(slices.Concat(logs, logs), 8) {
		appending = true
		for _, l := range sharers {
			must(l.Append(records(1, "a="+strings.Repeat("x", filecache.PieceBytes)), FromClient, 0, 0))
		}
		appending = false
		SyncTogether(sharers...)
		for _, l := range sharers {
			must(l.Sync())
		}
	}
	equal(t, "whether any fsync was shared", shared > 0, true)
}

func TestASharedFsyncThatEndsLateLeavesSyncedWhereItIs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := &fixture{cfg: Config{AlwaysSync: true}, options: Options{NoSync: true}}
		check(f.open(vfs.NewMemory()))
		f.store.appendAndSync(f.Log)
		stall := make(chan struct{})
		f.fs.SetHook(func(op vfs.Op) error {
			if op.Kind == vfs.OpSync {
				<-stall
			}
			return nil
		})
		go f.store.appendAndSync(f.Log)
		synctest.Wait()
		f.SetConfig(Config{})
		f.store.appendAndSync(f.Log)
		close(stall)
		synctest.Wait()
		equal(t, "Synced", f.Synced().Offset, 3)
	})
}

func TestSharedFsyncsHoldAmidCheckpointsAndTruncations(t *testing.T) {
	f := fixtureWith(Options{redoFileBytes: 2000, pieceBytes: 256}, Config{})
	var writers sync.WaitGroup
	for i := range 8 {
		l := must(f.store.Open(fmt.Sprint("log-", i), Config{}))
		writers.Go(func() {
			for step := 1; step <= 60; step++ {
				f.store.appendAndSync(l)
				if step%(11+i) == 0 {
					check(l.Truncate(l.End().Offset - 2))
				} else if step%(23+i) == 0 {
					check(f.store.Checkpoint())
				}
				after := must(OpenStore(f.fs.PowerCut(uint64(step)), storeDir, Options{}))
				if got := must(after.Open(l.name, Config{})).End(); got.Offset != l.End().Offset {
					t.Errorf("%s ends at %v after a power cut, want %v", l.name, got, l.End())
				}
			}
		})
	}
	writers.Wait()
	check(f.store.Close())
}

func TestLogsSyncTheirOwnSegmentsWhenTheRedoFileFails(t *testing.T) {
	for _, kind := range []vfs.Kind{vfs.OpWrite, vfs.OpSync} {
		f, _ := sharingFixture()
		f.fs.SetHook(failing(kind, redoPath))
		f.store.appendAndSync(f.Log)
		f.store.appendAndSync(f.Log)
		requireAfterPowerCuts(t, f.fs, logName, 5)
		requireAfterPowerCuts(t, f.fs, "other-0", 3)
	}
}

func TestALogThatFailsKeepsItsRedoRecordsAndHoldsUpNoOther(t *testing.T) {
	f, other := sharingFixture()
	f.fs.SetHook(failing(vfs.OpSync, logDir))
	refused(t, f.store.Checkpoint(), kerr.KafkaStorageError, errInjected.Error())
	f.store.appendAndSync(other)
	check(other.Truncate(2))
	requireAfterPowerCuts(t, f.fs, logName, 3)
	requireAfterPowerCuts(t, f.fs, "other-0", 2)

	f.fs.SetHook(nil)
	check(f.store.Remove(logName))
	f.store.appendAndSync(must(f.store.Open(logName, Config{})))
	requireAfterPowerCuts(t, f.fs, logName, 1)
}

func TestALogThatCannotBeRestoredStaysClosedUntilItCan(t *testing.T) {
	f, _ := sharingFixture()
	after := f.fs.PowerCut(1)
	after.SetHook(failing(vfs.OpWrite, logDir))
	refused(t, f.open(after), kerr.KafkaStorageError, "replaying "+redoPath)
	equal(t, "the other's end", must(f.store.Open("other-0", Config{})).End().Offset, 3)
	check(f.store.Close())
	requireAfterPowerCuts(t, after, logName, 3)
}

func TestARedoFileOfAnotherVersionIsRefused(t *testing.T) {
	f := newFixture(Config{})
	check(vfs.ReplaceFile(f.fs, redoPath, fileformat.Format{Magic: "PAWLREDO", Version: 2}.Header()))
	refused(t, f.open(f.fs.Kill()), kerr.KafkaStorageError, "unknown format version 2")
}

func TestALogThatHangsHoldsUpNoOthersFsyncCheckpointOrTruncation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, other := sharingFixture()
		f.store.options.AfterFunc = func(d time.Duration, f func()) func() bool { return time.AfterFunc(d, f).Stop }
		must(f.Append(records(1, "a=1"), FromClient, 0, 0))
		must(other.Append(records(1, "a=1"), FromClient, 0, 0))
		hang := make(chan struct{})
		f.fs.SetHook(func(op vfs.Op) error {
			if strings.HasPrefix(op.Path, logDir) {
				<-hang
			}
			return nil
		})
		equal(t, "shared", SyncTogether(f.Log, other), []bool{true, true})

		for end := int64(4); end < 7; end++ {
			refused(t, f.store.Checkpoint(), kerr.KafkaStorageError, `log "topic-0": its files do not answer`)
			equal(t, "the other's recovery point", other.savedEnd, end)
			must(other.Append(records(1, "a=1"), FromClient, 0, 0))
			equal(t, "shared", SyncTogether(other), []bool{true})
		}
		check(other.Truncate(2))
		equal(t, "jobs that hang", f.store.jobs.hung.Load(), 1)
		requireAfterPowerCuts(t, f.fs, logName, 4)
		requireAfterPowerCuts(t, f.fs, "other-0", 2)

		close(hang)
		synctest.Wait()
		check(f.store.Checkpoint())
		equal(t, "its recovery point once it answers", f.savedEnd, 4)
		check(f.store.Close())
	})
}

func TestCheckpointsAreRecordedOnADiskThatIsOnlySlow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(Config{})
		f.store.options.AfterFunc = func(d time.Duration, f func()) func() bool { return time.AfterFunc(d, f).Stop }
		f.fs.SetHook(func(op vfs.Op) error {
			if op.Kind == vfs.OpSync {
				time.Sleep(5 * hangTick)
			}
			return nil
		})
		check(f.try(records(1, "a=1"), FromClient))
		_ = f.store.Checkpoint() // which stops waiting for the log
		time.Sleep(time.Minute)
		synctest.Wait()
		equal(t, "the recovery point", f.savedEnd, 1)
		check(f.try(records(1, "a=1"), FromClient))
		check(f.store.Close())
		equal(t, "the recovery point after Close", f.savedEnd, 2)
	})
}

func TestSmallAppendsReachTheirSegmentInWholePiecesAndAreReadFromMemory(t *testing.T) {
	f := newFixture(Config{})
	f.put(records(1, "a=1"))
	var served []byte
	ops := operations(f.fs, func() {
		for f.End().Bytes < 3*filecache.PieceBytes+1000 {
			offset := f.End().Offset
			f.put(records(1, "a="+strings.Repeat("x", 500)))
			span := must(f.Read(offset, f.End(), 1<<20, true))
			served = must(span.AppendTo(served))
			span.Release()
		}
	})
	equal(t, "writes of the segment", count(ops, vfs.OpWrite, dataSuffix), 3)
	equal(t, "fsyncs of the segment", count(ops, vfs.OpSync, dataSuffix), 0)
	equal(t, "its size", len(must(vfs.ReadFile(f.fs, f.files(dataSuffix)[0]))), 3*filecache.PieceBytes)

	var sent bytes.Buffer
	span := must(f.Read(1, f.End(), 1<<20, true))
	must(span.WriteTo(&sent))
	span.Release()
	check(f.store.Checkpoint())
	stored := must(vfs.ReadFile(f.fs, f.files(dataSuffix)[0]))[oneBytes:]
	equal(t, "whether what was served is what is stored", bytes.Equal(served, stored) && bytes.Equal(sent.Bytes(), stored), true)
}

func TestAFullRedoFileIsDrainedWhileTheOtherTakesTheRounds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := fixtureWith(Options{redoFileBytes: 1000}, Config{})
		f.put(records(1, "a=1"))
		slow := make(chan struct{})
		f.fs.SetHook(func(op vfs.Op) error {
			if op.Kind == vfs.OpSync && strings.HasPrefix(op.Path, logDir) {
				<-slow
			}
			return nil
		})
		for range 20 { // none of these waits for the segment's fsync
			f.put(records(1, "a=1"))
			synctest.Wait()
		}
		requireAfterPowerCuts(t, f.fs, logName, 21)
		close(slow)
		synctest.Wait()
		_, err := f.fs.OpenFile(redoPath, os.O_RDONLY)
		equal(t, "whether the first file is gone", os.IsNotExist(err), true)
		requireAfterPowerCuts(t, f.fs, logName, 21)
	})
}

func TestALostRoundIsNotVouchedForByALaterOne(t *testing.T) {
	f, other := sharingFixture()
	must(f.Append(records(1, "a=1"), FromClient, 0, 0))
	f.fs.SetHook(failing(vfs.OpSync, redoPath))
	f.store.appendAndSync(other)
	// The drain gives the redo log a good file again, and cannot write this log's segment.
	f.fs.SetHook(failing(vfs.OpWrite, logDir))
	refused(t, f.store.Checkpoint(), kerr.KafkaStorageError, errInjected.Error())
	refused(t, f.try(records(1, "a=1"), FromClient), kerr.KafkaStorageError, errInjected.Error())
	_, err := f.Sync()
	refused(t, err, kerr.KafkaStorageError, errInjected.Error())
	equal(t, "Synced", f.Synced().Offset, 3)

	f.fs.SetHook(nil)
	check(f.try(records(1, "a=1"), FromClient))
	equal(t, "Synced once the disk works", must(f.Sync()).Offset, 5)
	requireAfterPowerCuts(t, f.fs, logName, 5)
}

func TestAFailedWriteOfAPieceRefusesOnlyTheAppendThatFilledIt(t *testing.T) {
	f := fixtureWith(Options{pieceBytes: 256}, Config{})
	f.put(records(1, "a=1"))
	f.put(records(1, "b=1"), records(1, "c=1"))
	f.fs.SetHook(failing(vfs.OpWrite, logDir))
	refused(t, f.try(records(1, "d=1"), FromClient), kerr.KafkaStorageError, errInjected.Error())
	refused(t, f.replicate(at(3, 0, records(1, "d=1"))), kerr.KafkaStorageError, errInjected.Error())
	equal(t, "contents", f.contents(), "0:a=1 1:b=1 2:c=1")
	requireAfterPowerCuts(t, f.fs, logName, 3)
	f.fs.SetHook(nil)
	f.put(records(1, "e=1"))
	f.restart()
	equal(t, "contents once writes work", f.contents(), "0:a=1 1:b=1 2:c=1 3:e=1")
}

func TestBufferedAppendsNeedNoSpaceOnADiskThatHasFilledSince(t *testing.T) {
	for _, killed := range []bool{false, true} {
		f := fixtureWith(Options{CheckpointReserveBytes: 1000}, Config{})
		f.put(records(1, "a=1"))
		f.put(records(1, "b=1"))
		fill(f.fs, 0)
		refused(t, f.try(records(1, "c="+strings.Repeat("x", 5000)), FromClient), kerr.KafkaStorageError, "no space")
		if killed {
			check(f.open(f.fs.Kill()))
		}
		check(f.DeleteBefore(1))
		equal(t, "contents", f.contents(), "1:b=1")
	}
}

func TestAnAuditSeesTheBatchesThatAreOnlyInTheRedoLog(t *testing.T) {
	f, _ := sharingFixture()
	var offsets []int64
	audit := Audit{Fault: func(err error, _ bool) { t.Error(err) }}
	audit.Batch = func(_ string, _ int64, b batch.Batch) error { offsets = append(offsets, b.BaseOffset()); return nil }
	audit.Open(f.fs.Kill(), storeDir)
	check(audit.Log(logName, ""))
	equal(t, "offsets", offsets, []int64{0, 1, 2})
}
