package meta

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strings"
	"syscall"
	"testing"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

const journalPath = "/journal"

func openStore(t *testing.T, files vfs.FS) (Store, map[string]string) {
	t.Helper()
	store, err := OpenFile(files, journalPath)
	if err != nil {
		t.Fatal(err)
	}
	content := map[string]string{}
	err = store.Watch(func(change Change) {
		for _, entry := range change.Entries {
			setOrDelete(content, entry.Key, string(entry.Value), entry)
		}
	})
	if err != nil {
		t.Fatal(err)
	}
	return store, content
}

func put(key string, value any) Txn {
	data, _ := json.Marshal(value)
	return Txn{Put: map[string]json.RawMessage{key: data}}
}

func commit(t *testing.T, store Store, txn Txn) int64 {
	t.Helper()
	revision, err := store.Commit(t.Context(), txn)
	if err != nil {
		t.Fatal(err)
	}
	return revision
}

func TestACommitNeedsItsExpectations(t *testing.T) {
	store, content := openStore(t, vfs.NewMemory())
	first := commit(t, store, put("a", 1))
	for _, expect := range []map[string]int64{{"a": 0}, {"a": first + 1}, {"a": first, "b": first}} {
		txn := put("a", 2)
		txn.Expect = expect
		if _, err := store.Commit(t.Context(), txn); !errors.Is(err, ErrConflict) || content["a"] != "1" {
			t.Errorf("expecting %v: got %v, and a is %s", expect, err, content["a"])
		}
	}
	txn := put("a", 2)
	txn.Expect = map[string]int64{"a": first, "b": 0}
	commit(t, store, txn)
	if content["a"] != "2" {
		t.Errorf("a is %s", content["a"])
	}
}

func TestAPowerCutAtAnyMomentLeavesAWholeCommit(t *testing.T) {
	files := vfs.NewMemory()
	store, content := openStore(t, files)
	store.(*fileStore).slackBytes = 1000
	acknowledged := map[string]string{}
	var cuts []*vfs.Memory
	renames := 0
	files.SetHook(func(op vfs.Op) error {
		if op.Kind == vfs.OpRename {
			renames++
		}
		for seed := 0; op.Mutates() && seed < 3; seed++ {
			cuts = append(cuts, files.PowerCut(uint64(len(cuts))))
		}
		return nil
	})
	for i := range 30 {
		// The values span sectors, and hold what looks like a seal.
		txn := put(fmt.Sprint("key/", i%3), strings.Repeat("sealed 1\n", i%2*100+i))
		if i%10 == 9 {
			txn = Txn{DeleteUnder: []string{"key/"}}
		}
		commit(t, store, txn)
		for _, left := range cuts {
			again, found := openStore(t, left)
			if !maps.Equal(found, acknowledged) && !maps.Equal(found, content) {
				t.Fatalf("commit %d: the store is neither as before it nor as after", i)
			}
			commit(t, again, put("later", 1))
			if _, later := openStore(t, left.PowerCut(1)); !maps.Equal(later, found) {
				t.Fatalf("commit %d: a commit after the recovery is lost", i)
			}
		}
		cuts, acknowledged = nil, maps.Clone(content)
		if _, found := openStore(t, files.PowerCut(uint64(i))); !maps.Equal(found, acknowledged) {
			t.Fatalf("commit %d was acknowledged and lost", i)
		}
	}
	if renames == 0 {
		t.Error("the journal was never rewritten")
	}
}

func TestDamageIsReportedOrHarmless(t *testing.T) {
	files := vfs.NewMemory()
	store, content := openStore(t, files)
	commit(t, store, put("a", 1))
	commit(t, store, put("b", 2))
	whole, _ := vfs.ReadFile(files, journalPath)
	whole = bytes.TrimRight(whole, "\x00")
	lastSeal := bytes.LastIndex(whole, []byte("sealed"))
	for at := range whole {
		damaged := bytes.Clone(whole)
		damaged[at] ^= 0x10
		if err := vfs.ReplaceFile(files, journalPath, damaged); err != nil {
			t.Fatal(err)
		}
		if at >= lastSeal {
			if _, found := openStore(t, files); !maps.Equal(found, content) {
				t.Errorf("damage to byte %d of the last seal left %v", at, found)
			}
		} else if _, err := OpenFile(files, journalPath); err == nil {
			t.Errorf("damage to byte %d (%q) was not reported", at, whole[at])
		}
	}
}

func TestALaterFormatIsRefusedByName(t *testing.T) {
	files := vfs.NewMemory()
	if err := vfs.ReplaceFile(files, journalPath, []byte(journalName+"2\n")); err != nil {
		t.Fatal(err)
	}
	if _, err := OpenFile(files, journalPath); err == nil || !strings.Contains(err.Error(), "newer Pawl") {
		t.Errorf("got %v", err)
	}
}

func TestAFullDiskStillTakesSmallCommits(t *testing.T) {
	files := vfs.NewMemory()
	store, _ := openStore(t, files)
	commit(t, store, put("a", 1))
	total, usable, _ := files.Space("/")
	files.SetCapacity(total - usable)

	store, _ = openStore(t, files)
	if _, err := store.Commit(t.Context(), put("b", strings.Repeat("x", 2*ReserveBytes))); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("a commit larger than the reserve gave %v", err)
	}
	commit(t, store, put("a", 2))
	if _, found := openStore(t, files); !maps.Equal(found, map[string]string{"a": "2"}) {
		t.Errorf("found %v", found)
	}
}

func TestARewriteThatFindsNoSpaceHoldsUpNoCommit(t *testing.T) {
	files := vfs.NewMemory()
	store, _ := openStore(t, files)
	for i := range 20 {
		commit(t, store, put("a", i))
	}
	total, usable, _ := files.Space("/")
	files.SetCapacity(total - usable)
	store.(*fileStore).slackBytes = 0
	commit(t, store, put("a", 20))
	if _, found := openStore(t, files.PowerCut(1)); found["a"] != "20" {
		t.Errorf("found %v", found)
	}
}

func TestAFailedFsyncIsNeverRetried(t *testing.T) {
	files := vfs.NewMemory()
	store, content := openStore(t, files)
	files.SetHook(func(op vfs.Op) error {
		if op.Kind == vfs.OpSync {
			files.SetHook(nil)
			return syscall.EIO
		}
		return nil
	})
	for range 2 {
		if _, err := store.Commit(t.Context(), put("a", 1)); !errors.Is(err, syscall.EIO) || len(content) > 0 {
			t.Errorf("got %v, with %v visible", err, content)
		}
	}
}

func FuzzJournal(f *testing.F) {
	line, _ := encodeChange(Change{Revision: 1, Entries: []Entry{{Key: "topic/a", Revision: 1, Value: json.RawMessage(`{"v":1}`)}}})
	f.Add(append(line, "sealed 1\n"...))
	f.Fuzz(func(t *testing.T, body []byte) {
		if changes, _, err := decodeJournal(append([]byte(journalHeader), body...)); (err == nil) != (len(changes) > 0) {
			t.Errorf("got %d changes and %v", len(changes), err)
		}
	})
}
