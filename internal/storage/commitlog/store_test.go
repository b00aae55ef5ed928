package commitlog

import (
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/storage/commitlog/filecache"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

func TestTenThousandLogsShareAFewDescriptorsAndRestWhenIdle(t *testing.T) {
	const logCount, maxOpenFiles = 10_000, 200
	fsys := vfs.NewMemory()
	var store *Store
	logs := make([]*Log, logCount)
	openAll := func() {
		store = must(OpenStore(fsys, storeDir, Options{MaxOpenFiles: maxOpenFiles}))
		for i := range logs {
			logs[i] = must(store.Open(fmt.Sprint("topic-", i), Config{Delete: true, Compact: true, RetentionBytes: -1, RetentionMs: 1000}))
		}
	}
	if ops := operations(fsys, openAll); len(ops) > 20 {
		t.Fatalf("making empty logs took %d operations", len(ops))
	}
	var overLimit atomic.Bool
	fsys.SetHook(func(vfs.Op) error {
		overLimit.CompareAndSwap(false, fsys.OpenFiles() > maxOpenFiles+1) // and the checkpoint file
		return nil
	})
	for i, l := range logs {
		must(l.Append(idempotent(int64(i), 0, 0, "a=1"), FromClient, 0, 1))
	}
	check(store.Close())
	equal(t, "over the limit", overLimit.Load(), false)
	equal(t, "open after Close", fsys.OpenFiles(), 0)

	fsys = fsys.PowerCut(1)
	ops := operations(fsys, openAll)
	equal(t, "segments opened", count(ops, vfs.OpOpen, dataSuffix), 0)
	equal(t, "names", len(store.Names()), logCount)
	equal(t, "operations when idle", operations(fsys, func() {
		for _, l := range logs {
			check(l.Maintain(500, 1))
			check(l.Compact(t.Context(), 500, 1))
			must(l.Read(1, must(l.Sync()), 1000, true))
		}
		check(store.Checkpoint())
	}), nil)
	for i, l := range logs {
		equal(t, "producer", must(readAll(l, 1000))[0].ProducerID(), int64(i))
	}
	equal(t, "open after reading", fsys.OpenFiles(), maxOpenFiles)
}

func TestARemovedLogEndsItsReadersAndComesBackEmpty(t *testing.T) {
	f := newFixture(Config{})
	f.put(idempotent(1, 0, 0, "a=1"))
	check(f.store.Checkpoint())
	old, span := f.Log, must(f.Read(0, f.End(), 1000, true))
	check(f.store.Remove(logName))
	check(f.store.Remove(logName))
	equal(t, "names", f.store.Names(), nil)
	equal(t, "names after a power cut", must(OpenStore(f.fs.PowerCut(1), storeDir, Options{})).Names(), nil)

	f.Log = must(f.store.Open(logName, Config{}))
	f.put(idempotent(1, 0, 0, "b=2"))
	equal(t, "contents", f.contents(), "0:b=2")
	_, writeErr := span.WriteTo(io.Discard)
	equal(t, "sending the old span", writeErr, fmt.Errorf("sending from log %q: %w", logName, filecache.ErrClosed))
	_, spanErr := span.AppendTo(nil)
	_, readErr := old.Read(0, old.End(), 1000, true)
	_, appendErr := old.Append(records(1, "a=1"), FromClient, 0, 0)
	for _, err := range []error{spanErr, readErr, appendErr, old.DeleteBefore(1)} {
		refused(t, err, kerr.KafkaStorageError, "closed")
	}
	span.Release()
}

func TestOpenRefusesBadNamesAndASecondUse(t *testing.T) {
	f := newFixture(Config{})
	for _, name := range []string{"", ".", "..", "a/b", `a\b`, "/a", "a\x00", checkpointName, strings.Repeat("x", 256)} {
		_, err := f.store.Open(name, Config{})
		refused(t, err, kerr.KafkaStorageError, "must be a file name")
		refused(t, f.store.Remove(name), kerr.KafkaStorageError, "must be a file name")
	}
	_, err := f.store.Open(logName, Config{})
	refused(t, err, kerr.KafkaStorageError, "open already")
	check(f.store.Close())
	_, err = f.store.Open("other-0", Config{})
	refused(t, err, kerr.KafkaStorageError, "closed")
}

func TestTheLongestNameWorksOnTheRealDisk(t *testing.T) {
	dir, name := t.TempDir(), strings.Repeat("x", maxNameBytes)
	store := must(OpenStore(vfs.Disk, dir, Options{}))
	must(must(store.Open(name, Config{})).Append(records(1, "a=1"), FromClient, 0, 0))
	check(store.Close())
	store = must(OpenStore(vfs.Disk, dir, Options{}))
	equal(t, "batches", len(must(readAll(must(store.Open(name, Config{})), 1000))), 1)
	check(store.Remove(name))
	check(store.Close())
	equal(t, "entries left", len(must(vfs.Disk.List(dir)))+len(must(vfs.Disk.List(store.removedDir()))), 2)
}

func TestTheCheckpointFileStaysInProportion(t *testing.T) {
	f := newFixture(Config{})
	f.store.checkpoints.file.SlackBytes = 1000
	for range 500 {
		f.put(records(1, "a=1"))
		check(f.store.Checkpoint())
	}
	if size := len(must(vfs.ReadFile(f.fs, checkpointPath))); size > 1200 {
		t.Errorf("the file has %d bytes", size)
	}
}

func TestACrashWhileALogIsSetAsideLeavesItPinnedOrAsItWas(t *testing.T) {
	f := stopped()
	check(f.open(f.fs))
	var crashes []*vfs.Memory
	f.fs.SetHook(func(vfs.Op) error {
		crashes = append(crashes, f.fs.Kill())
		for seed := range uint64(8) {
			crashes = append(crashes, f.fs.PowerCut(seed))
		}
		return nil
	})
	must(f.store.SetAside(logName))
	for _, crashed := range crashes {
		store := must(OpenStore(crashed, storeDir, Options{}))
		if !store.HasFiles(logName) {
			equal(t, "the logs that are being refilled", store.Refilling(), []string{logName})
			continue
		}
		must(store.Open(logName, f.cfg))
		f.fs = crashed
		equal(t, "pins left in a log that has not moved", append(f.files("refilling"), f.files(".tmp")...), nil)
	}
}
