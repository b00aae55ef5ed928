package commitlog

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

func fill(fsys *vfs.Memory, leaveBytes int64) {
	total, usable, err := fsys.Space("/")
	check(err)
	fsys.SetCapacity(total - usable + leaveBytes)
}

func TestAFullDiskFailsAppendsUntilRetentionFreesIt(t *testing.T) {
	f := fixtureWith(Options{CheckpointReserveBytes: 1000, redoBytes: 1}, Config{
		SegmentBytes: 10 * oneBytes, Delete: true, RetentionBytes: -1, RetentionMs: 100,
	})
	for sequence := range int32(25) {
		f.put(idempotent(1, 0, sequence, "a=1"))
	}
	fill(f.fs, 30)
	err := f.try(idempotent(1, 0, 25, "a=1"), FromClient)
	refused(t, err, kerr.KafkaStorageError, `appending to log "topic-0"`)
	equal(t, "the cause is kept", errors.Is(err, syscall.ENOSPC), true)
	equal(t, "readable batches", len(must(readAll(f.Log, 500))), 25)

	check(f.open(f.fs.Kill()))
	check(f.Maintain(1000, 20))
	equal(t, "the retry", must(f.Append(idempotent(1, 0, 25, "a=1"), FromClient, 0, 0)), Appended{25, 25, 1, false})
	f.restart()
	equal(t, "start and end", []int64{f.StartOffset(), f.End().Offset}, []int64{20, 26})
}

func TestALogCanBeRemovedFromAFullDisk(t *testing.T) {
	f := stopped()
	fill(f.fs, 0)
	check(f.open(f.fs))
	check(f.store.Remove(logName))
	if _, usable, _ := f.fs.Space("/"); usable < 7*oneBytes {
		t.Errorf("only %d bytes came free", usable)
	}
}

func TestAFailedFsyncFailsOneLogForGood(t *testing.T) {
	for _, kind := range []vfs.Kind{vfs.OpSync, vfs.OpSyncDir} {
		f := newFixture(Config{SegmentBytes: oneBytes})
		other := must(f.store.Open("other-0", Config{}))
		f.put(records(1, "a=1"))
		check(f.try(records(1, "b=2"), FromClient))
		failOn(f.fs, kind, "")
		_, err := f.Sync()
		refused(t, err, kerr.KafkaStorageError, "injected fault")

		ops := operations(f.fs, func() {
			synced, err := f.Sync()
			equal(t, "synced", synced.Offset, 1)
			for _, err := range []error{err, f.try(records(1, "c=3"), FromClient), f.DeleteBefore(1)} {
				refused(t, err, kerr.KafkaStorageError, "injected fault")
			}
		})
		equal(t, "retries", ops, nil)
		equal(t, "readable", f.contents(), "0:a=1 1:b=2")
		must(other.Append(records(1, "a=1"), FromClient, 0, 0))
		refused(t, f.store.Close(), kerr.KafkaStorageError, `checkpointing log "topic-0"`)

		// What a restart finds in the kernel's cache must really reach the disk.
		check(f.open(f.fs))
		check(f.open(f.fs.PowerCut(1)))
		equal(t, "after a restart and a power cut", f.contents(), "0:a=1 1:b=2")
		equal(t, "the other log", must(f.store.Open("other-0", Config{})).End().Offset, 1)
	}
}

func TestRunningOutOfDescriptorsDoesNotFailALog(t *testing.T) {
	f := newFixture(Config{})
	check(f.try(records(1, "a=1"), FromClient))
	f.store.fs = noDescriptors{f.fs}
	_, err := f.Sync()
	refused(t, err, kerr.KafkaStorageError, "too many open files")
	f.store.fs = f.fs
	equal(t, "synced", must(f.Sync()).Offset, 1)
}

type noDescriptors struct{ vfs.FS }

func (noDescriptors) SyncDir(dir string) error {
	return &fs.PathError{Op: "open", Path: dir, Err: syscall.EMFILE}
}

func TestAnUnsyncedFileIsSyncedBeforeItIsClosedAndItsOwnerGetsTheError(t *testing.T) {
	f := &fixture{options: Options{MaxOpenFiles: 1}}
	check(f.open(vfs.NewMemory()))
	other := must(f.store.Open("other-0", Config{}))
	check(f.try(records(1, "a=1"), FromClient))
	failOn(f.fs, vfs.OpSync, fmt.Sprintf("%s/%020d.log", logName, 0))
	must(other.Append(records(1, "a=1"), FromClient, 0, 0))
	f.fs.SetHook(nil)
	must(other.Sync())
	_, err := f.Sync()
	refused(t, err, kerr.KafkaStorageError, "injected fault")
}

func TestWithNoSyncOnlyCheckpointsSync(t *testing.T) {
	f := &fixture{options: Options{NoSync: true}}
	check(f.open(vfs.NewMemory()))
	check(f.try(records(1, "a=1"), FromClient))
	equal(t, "operations", operations(f.fs, func() { equal(t, "synced", must(f.Sync()).Offset, 1) }), nil)
	check(f.store.Checkpoint())
	check(f.open(f.fs.PowerCut(1)))
	equal(t, "contents", f.contents(), "0:a=1")
}

func TestStartingOnAFullDiskFinishesARemoval(t *testing.T) {
	f := stopped()
	check(f.open(f.fs))
	var killed *vfs.Memory
	f.fs.SetHook(func(op vfs.Op) error {
		if op.Kind == vfs.OpRemove && killed == nil {
			killed = f.fs.Kill()
		}
		return nil
	})
	check(f.store.Remove(logName))
	fill(killed, 0)
	equal(t, "logs", must(OpenStore(killed, storeDir, Options{})).Names(), nil)
	if _, usable, _ := killed.Space("/"); usable < 7*oneBytes {
		t.Errorf("only %d bytes came free", usable)
	}
}

func TestALogThatAlwaysSyncsIsSyncedBeforeItsFileIsClosed(t *testing.T) {
	for _, fromTheStart := range []bool{true, false} {
		f := &fixture{options: Options{MaxOpenFiles: 1, NoSync: true}, cfg: Config{AlwaysSync: fromTheStart}}
		check(f.open(vfs.NewMemory()))
		other := must(f.store.Open("other-0", Config{}))
		if !fromTheStart {
			f.SetConfig(Config{AlwaysSync: true})
		}
		check(f.try(records(1, "a=1"), FromClient))
		ops := operations(f.fs, func() { must(other.Append(records(1, "a=1"), FromClient, 0, 0)) })
		equal(t, "fsyncs to make room", count(ops, vfs.OpSync, dataSuffix), 1)
	}
}
