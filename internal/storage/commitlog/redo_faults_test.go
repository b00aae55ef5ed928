package commitlog

import (
	"errors"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/storage/commitlog/redo"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

func TestATruncationKeepsTheBufferedBatchesOfARolledSegment(t *testing.T) {
	f := newFixture(Config{})
	other := must(f.store.Open("other-0", Config{}))
	f.put(records(1, "a=1"))
	f.store.appendAndSync(other)
	// A redo log that has failed refuses this log's records, so the truncation has no cause to sync the log first.
	f.fs.SetHook(failing(vfs.OpWrite, redoPath))
	f.store.appendAndSync(other)
	check(f.try(records(1, "b=1"), FromClient))
	check(f.try(records(1, "c=1"), FromClient))
	f.rollNow()
	check(f.try(records(1, "d=1"), FromClient))

	check(f.Truncate(2))
	equal(t, "contents", f.contents(), "0:a=1 1:b=1")
	requireAfterPowerCuts(t, f.fs, logName, 2)
}

func TestAFullRoundThatNoSyncWaitsForIsWrittenAnyway(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(Config{})
		f.put(records(1, "a=1"))
		// Each second append is too much for the redo log, so every Sync fsyncs the segment instead.
		large := records(1, "a="+strings.Repeat("x", MaxRedoBytes*3/4))
		for range maxRoundBytes/len(large) + 2 {
			f.put(large, large)
			synctest.Wait()
		}
		ops := operations(f.fs, func() { f.put(records(1, "a=1")) })
		equal(t, "fsyncs of the segment for a small append", count(ops, vfs.OpSync, dataSuffix), 0)
	})
}

func TestALogThatCouldNotUndoAWriteIsReopenedWithItsRedoRecords(t *testing.T) {
	f := fixtureWith(Options{pieceBytes: 256}, Config{})
	f.put(records(1, "a=1"))
	f.put(records(1, "b=1"), records(1, "c=1"))
	f.fs.SetHook(func(op vfs.Op) error {
		return errors.Join(failing(vfs.OpWrite, logDir)(op), failing(vfs.OpTruncate, logDir)(op))
	})
	refused(t, f.replicate(at(3, 0, records(1, "d=1"))), kerr.KafkaStorageError, errInjected.Error())
	equal(t, "Interrupted", f.Interrupted(), true)
	equal(t, "whether closing is worth another try", MayPass(f.store.CloseLog(logName)), true)
	requireAfterPowerCuts(t, f.fs, logName, 3)

	f.fs.SetHook(nil)
	check(f.store.CloseLog(logName))
	f.Log = must(f.store.Open(logName, Config{}))
	f.put(records(1, "e=1"))
	equal(t, "contents", f.contents(), "0:a=1 1:b=1 2:c=1 3:e=1")
	requireAfterPowerCuts(t, f.fs, logName, 4)
}

func TestALogThatIsSetAsideTakesItsRedoRecordsAlong(t *testing.T) {
	f, _ := sharingFixture()
	must(f.store.SetAside(logName))
	check(f.store.Checkpoint())
	for seed := range uint64(20) {
		copies := must(must(OpenStore(f.fs.PowerCut(seed), storeDir, Options{})).Salvage(logName, 0, 1<<20))
		equal(t, "batches", len(must(splitBatches(copies.Batches))), 3)
	}
}

func TestDamageInOneRedoFileIsShownByALaterRecordInTheOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, other := sharingFixture()
		slow := make(chan struct{})
		defer close(slow)
		f.fs.SetHook(func(op vfs.Op) error {
			if strings.HasPrefix(op.Path, other.dir) {
				<-slow // the drain comes to this log first
			}
			return nil
		})
		go func() { check(f.store.Checkpoint()) }()
		synctest.Wait()
		f.put(records(1, "a=1"))

		killed := f.fs.Kill()
		// Of the first file only the header and a record are left, so no damaged record names the log.
		edit(killed, redoPath, func(data []byte) []byte { return data[:headerBytes+redo.Record{Log: logName}.Size()+int(oneBytes)] })
		after := &fixture{}
		check(after.open(killed))
		equal(t, "whether the log has a damaged tail", IsDamage(after.DamagedTail()), true)
	})
}

func TestAFullDiskCanBeFreedWhereSpaceCannotBeAllocatedAhead(t *testing.T) {
	f := fixtureWith(Options{CheckpointReserveBytes: 1000}, Config{})
	f.fs.SetHook(func(op vfs.Op) error {
		if op.Kind == vfs.OpAllocate {
			return errors.ErrUnsupported
		}
		return nil
	})
	f.put(records(1, "a=1"))
	f.put(records(1, "b=1"))
	fill(f.fs, 0)
	check(f.DeleteBefore(1))
	equal(t, "contents", f.contents(), "1:b=1")
}

func TestALogThatHasFailedCostsLaterDrainsNoSpace(t *testing.T) {
	f, _ := sharingFixture()
	f.fs.SetHook(failing(vfs.OpSync, logDir))
	refused(t, f.store.Checkpoint(), kerr.KafkaStorageError, errInjected.Error())
	ops := operations(f.fs, func() { check(f.store.redo.drain()) })
	equal(t, "operations", ops, nil)
	requireAfterPowerCuts(t, f.fs, logName, 3)
}

func TestALogThatCouldNotBeRestoredOpensOnceItsDiskWorks(t *testing.T) {
	f, _ := sharingFixture()
	killed := f.fs.Kill()
	killed.SetHook(failing(vfs.OpWrite, logDir))
	equal(t, "whether opening is worth another try", MayPass(f.open(killed)), true)
	f.store.appendAndSync(must(f.store.Open("other-0", Config{})))

	killed.SetHook(nil)
	f.Log = must(f.store.Open(logName, Config{}))
	requireAfterPowerCuts(t, killed, logName, 3)
	check(f.Truncate(1))
	requireAfterPowerCuts(t, killed, logName, 1)
	requireAfterPowerCuts(t, killed, "other-0", 4)
}
