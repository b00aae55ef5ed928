package aside

import (
	"errors"
	"slices"
	"testing"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// withLog returns a file system with the directory of one log, which has a file of one byte.
func withLog(t *testing.T) *vfs.Memory {
	fsys := vfs.NewMemory()
	if err := errors.Join(vfs.MakeDir(fsys, "/logs/log"), vfs.ReplaceFile(fsys, "/logs/log/x", []byte("x"))); err != nil {
		t.Fatal(err)
	}
	return fsys
}

func wantEntries(t *testing.T, d *Dir, want ...string) {
	t.Helper()
	entries, err := d.fs.List(d.path)
	var got []string
	for _, e := range entries {
		got = append(got, e.Name)
	}
	if err != nil || !slices.Equal(got, want) {
		t.Fatalf("the entries are %v (%v), want %v", got, err, want)
	}
}

func TestTheOldestEntriesMakeRoom(t *testing.T) {
	d := New(withLog(t), "/logs/aside")
	for _, name := range []string{"a", "b", "c", "d"} {
		copied, err := vfs.ReadFile(d.fs, d.Keep(name, Piece{Path: "/logs/log/x", Name: "copy", To: 1})+"/copy")
		if string(copied) != "x" {
			t.Fatalf("the copy is %q: %v", copied, err)
		}
		d.entries[len(d.entries)-1].bytes = maxBytes / 2
	}
	wantEntries(t, d, "00000002-b", "00000003-c", "00000004-d")
}

func TestALogStaysPinnedAcrossRestartsUntilItIsUnpinned(t *testing.T) {
	fsys := withLog(t)
	if _, err := New(fsys, "/logs/aside").Move("/logs/log", func() {}); err != nil {
		t.Fatal(err)
	}
	// restartAndPrune finds the log too large to keep, unless it is pinned.
	restartAndPrune := func() *Dir {
		fsys = fsys.PowerCut(1)
		d := New(fsys, "/logs/aside")
		d.Paths("log")
		d.entries[0].bytes = maxBytes + 1
		d.Unpin("another")
		return d
	}
	d := restartAndPrune()
	wantEntries(t, d, "00000001-log")
	d.entries[0].bytes = 1
	d.Unpin("log")
	wantEntries(t, d, "00000001-log")
	wantEntries(t, restartAndPrune())
}
