package node_test

import (
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
	"go.uber.org/goleak"

	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestADataDirectoryThatCannotBeUsedIsRefusedByName(t *testing.T) {
	const dir = nodetest.DataDir
	replace := func(name, text string) func(*vfs.Memory) error {
		return func(files *vfs.Memory) error { return vfs.ReplaceFile(files, dir+"/"+name, []byte(text)) }
	}
	for cause, spoil := range map[string]func(*vfs.Memory) error{
		"needs a newer Pawl":          replace("pawl.format", "pawl data directory 2\n"),
		"pawl.format is damaged":      replace("pawl.format", "pawl data directory 1\nno"),
		"belongs to node 2":           replace("pawl.format", "pawl data directory 1\nnode 2\n"),
		"damaged near byte 0":         replace("metadata.journal", ""),
		"metadata.journal is missing": func(files *vfs.Memory) error { return files.Remove(dir + "/metadata.journal") },
		"but no pawl.format":          func(files *vfs.Memory) error { return files.Remove(dir + "/pawl.format") },
		"Apache Kafka's data":         func(files *vfs.Memory) error { return files.Rename(dir+"/pawl.format", dir+"/meta.properties") },
		"is another Pawl running": func(files *vfs.Memory) error {
			_, err := files.Lock(dir + "/pawl.lock")
			return err
		},
	} {
		n := nodetest.Start(t)
		n.CreateTopic("t", 1)
		n.Produce("t", 0, "a")
		must(t, n.Close())
		must(t, spoil(n.FS))
		held := n.FS.OpenFiles()
		n.FS.SetHook(func(op vfs.Op) error {
			if op.Kind == vfs.OpWrite || op.Kind == vfs.OpRemove || op.Kind == vfs.OpTruncate {
				t.Errorf("%s: the refused directory got %v", cause, op)
			}
			return nil
		})
		_, err := node.Start(t.Context(), node.Config{FS: n.FS, DataDir: dir, Logger: slog.New(slog.DiscardHandler)})
		if err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "\n") || n.FS.OpenFiles() != held {
			t.Errorf("want one line with %q, got %v with %d files open", cause, err, n.FS.OpenFiles())
		}
	}
}

// serialized keeps calls of a hook from overlapping, since several of a node's goroutines use the disk.
func serialized(hook func(vfs.Op) error) func(vfs.Op) error {
	var mu sync.Mutex
	return func(op vfs.Op) error {
		mu.Lock()
		defer mu.Unlock()
		return hook(op)
	}
}

func TestAPowerCutDuringTheFirstStartLeavesAUsableDirectory(t *testing.T) {
	files := vfs.NewMemory()
	var cuts []*vfs.Memory
	files.SetHook(serialized(func(vfs.Op) error {
		for range 3 {
			cuts = append(cuts, files.PowerCut(uint64(len(cuts))))
		}
		return nil
	}))
	first := nodetest.StartOn(t, files)
	files.SetHook(nil)
	must(t, first.Close()) // so that no call of the hook is still running
	for _, left := range cuts {
		n := nodetest.StartOn(t, left)
		n.CreateTopic("t", 1)
		if n.Produce("t", 0, "a") != 0 {
			t.Error("the first record is not at offset 0")
		}
		must(t, n.Close())
	}
}

func TestADamagedPartitionIsReportedAndTheOthersServe(t *testing.T) {
	n := nodetest.Start(t)
	id := n.CreateTopic("t", 2)
	n.Produce("t", 0, "a")
	n.Produce("t", 1, "b")
	must(t, n.Close())
	must(t, vfs.ReplaceFile(n.FS, fmt.Sprintf("%s/logs/t-0.%x/%020d.log", nodetest.DataDir, id, 0), []byte("short")))

	n = nodetest.StartOn(t, n.FS)
	fetched := nodetest.Fetched(n.Do(nodetest.FetchRequest("t", 0, 0)))
	produced := nodetest.Produced(n.Do(nodetest.ProduceRequest("t", 0, nodetest.Batch("c"))))
	if storage := kerr.KafkaStorageError.Code; fetched[0].ErrorCode != storage || produced.ErrorCode != storage ||
		fmt.Sprint(n.Values(fetched[1].RecordBatches)) != "[b]" || !strings.Contains(n.Log(), "t-0") {
		t.Errorf("got %+v and %+v, and the log has %s", fetched, produced, n.Log())
	}
}

func TestRetentionAndCompactionRunByThemselves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nodetest.Start(t, "connections.max.idle.ms=-1")
		n.CreateTopic("brief", 1, "retention.ms=3600000")
		n.CreateTopic("latest", 1, "cleanup.policy=compact", "segment.ms=60000", "min.cleanable.dirty.ratio=0")
		n.Produce("brief", 0, "a", "b")
		for _, value := range []string{"a", "b", "a", "a", "c"} {
			n.Produce("latest", 0, value)
			time.Sleep(2 * time.Minute)
		}
		if brief, latest := n.ReadAll("brief", 0), n.ReadAll("latest", 0); fmt.Sprint(brief, latest) != "[a b] [b a c]" {
			t.Errorf("after ten minutes there are %v and %v", brief, latest)
		}
		time.Sleep(time.Hour)
		if n = n.PowerCut(1); n.Offset("brief", 0, replica.Earliest) != 2 || n.Produce("brief", 0, "c") != 2 {
			t.Errorf("after an hour there are %v", n.ReadAll("brief", 0))
		}
	})
}

func TestNothingIsCompactedWithTheCleanerOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nodetest.Start(t, "log.cleaner.enable=false")
		n.CreateTopic("latest", 1, "cleanup.policy=compact", "segment.ms=60000", "min.cleanable.dirty.ratio=0")
		for _, value := range []string{"a", "a", "a", "b"} {
			n.Produce("latest", 0, value)
			time.Sleep(2 * time.Minute)
		}
		if left := n.ReadAll("latest", 0); fmt.Sprint(left) != "[a a a b]" {
			t.Errorf("there are %v", left)
		}
	})
}

func TestAnIdleNodeLeavesTheDiskAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nodetest.Start(t)
		n.CreateTopic("t", 100, "cleanup.policy=compact")
		n.Produce("t", 0, "a")
		time.Sleep(11 * time.Minute) // until the scrub's first pass is over
		n.FS.SetHook(func(op vfs.Op) error {
			t.Errorf("an idle node did %v", op)
			return nil
		})
		time.Sleep(time.Hour)
		n.FS.SetHook(nil)
	})
}

func TestATailIsRecoveredOnlyOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nodetest.Start(t)
		n.CreateTopic("t", 1)
		n.Produce("t", 0, "a")
		n = n.PowerCut(1)
		time.Sleep(time.Minute)
		left := n.FS.PowerCut(2)
		left.SetHook(func(op vfs.Op) error {
			if op.Kind == vfs.OpRead && strings.HasSuffix(op.Path, ".log") {
				t.Errorf("the second start did %v", op)
			}
			return nil
		})
		nodetest.StartOn(t, left)
	})
}

func TestADeletionThatACrashCutShortIsFinished(t *testing.T) {
	n := nodetest.Start(t)
	n.CreateTopic("t", 1)
	n.Produce("t", 0, "a")
	var left *vfs.Memory
	n.FS.SetHook(serialized(func(op vfs.Op) error {
		if left == nil && strings.Contains(op.Path, "/logs") {
			left = n.FS.Kill()
		}
		return nil
	}))
	n.Do(&kmsg.DeleteTopicsRequest{TimeoutMillis: 1000, TopicNames: []string{"t"}})
	must(t, n.Close())
	n = nodetest.StartOn(t, left)
	entries, err := left.List(nodetest.DataDir + "/logs")
	must(t, err)
	if listed := fmt.Sprint(entries); n.Cluster.Topic("t") != nil || strings.Contains(listed, "t-0") || !strings.Contains(n.Log(), "t-0") {
		t.Errorf("there is still %s, and the log has %s", listed, n.Log())
	}
}

func TestANodeWithManyPartitionsStartsOnAFullDiskAndCanFreeIt(t *testing.T) {
	n := nodetest.Start(t)
	n.CreateTopic("wide", 1500)
	n.Produce("wide", 0, "a")
	if err := n.Close(); err != nil {
		t.Fatal(err)
	}
	total, usable, _ := n.FS.Space("/")
	n.FS.SetCapacity(total - usable)

	n = nodetest.StartOn(t, n.FS)
	deleted := n.Do(&kmsg.DeleteTopicsRequest{TopicNames: []string{"wide"}}).(*kmsg.DeleteTopicsResponse)
	if code := deleted.Topics[0].ErrorCode; code != 0 {
		t.Errorf("the deletion got error %d", code)
	}
}
