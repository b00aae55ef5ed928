package vfs

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

var errInjected = errors.New("injected fault")

// outcomes returns, sorted, each different answer that look gives after a power cut.
func outcomes(m *Memory, look func(*Memory) string) []string {
	seen := map[string]bool{}
	for seed := range uint64(500) {
		seen[look(m.PowerCut(seed))] = true
	}
	return slices.Sorted(maps.Keys(seen))
}

func contents(path string) func(*Memory) string {
	return func(m *Memory) string {
		data, err := ReadFile(m, path)
		if err != nil {
			return "missing"
		}
		return string(data)
	}
}

func wantOutcomes(t *testing.T, m *Memory, look func(*Memory) string, want ...string) {
	t.Helper()
	if got := outcomes(m, look); !slices.Equal(got, want) {
		t.Errorf("a power cut can leave %q, want %q", got, want)
	}
}

func TestAPowerCutKeepsWhatWasSyncedAndAnyOfTheRest(t *testing.T) {
	m := NewMemory()
	f := must(m.OpenFile("/f", os.O_RDWR|os.O_CREATE))
	must(f.WriteAt([]byte("a"), 0))
	check(f.Sync())
	wantOutcomes(t, m, contents("/f"), "a", "missing")
	check(m.SyncDir("/"))
	must(f.WriteAt([]byte("b"), 1))
	must(f.WriteAt([]byte("c"), 2))
	wantOutcomes(t, m, contents("/f"), "a", "a\x00", "a\x00\x00", "a\x00c", "ab", "ab\x00", "abc")
	check(errors.Join(f.Sync(), f.Truncate(1)))
	wantOutcomes(t, m, contents("/f"), "a", "abc")
}

func TestAPowerCutTearsOneWriteAndRepeatsBySeed(t *testing.T) {
	m := NewMemory()
	check(ReplaceFile(m, "/f", nil))
	must(must(m.OpenFile("/f", os.O_RDWR)).WriteAt(bytes.Repeat([]byte("x"), 2000), 0))
	got := outcomes(m, contents("/f"))
	if !slices.ContainsFunc(got, func(s string) bool { return strings.Contains(s, "x\x00") && strings.Contains(s, "\x00x") }) {
		t.Error("no cut left a hole")
	}
	wantOutcomes(t, m, contents("/f"), got...)
}

func TestARenameIsAtomicAcrossDirectories(t *testing.T) {
	m := NewMemory()
	check(errors.Join(MakeDir(m, "/a"), MakeDir(m, "/b"), ReplaceFile(m, "/a/f", []byte("x")), m.Rename("/a/f", "/b/f")))
	both := func(m *Memory) string { return contents("/a/f")(m) + " " + contents("/b/f")(m) }
	wantOutcomes(t, m.Kill(), both, "missing x", "x missing")
	check(m.SyncDir("/b"))
	wantOutcomes(t, m, both, "missing x")
}

func TestReplaceFileLeavesTheOldOrTheNew(t *testing.T) {
	m := NewMemory()
	check(errors.Join(MakeDir(m, "/a/b"), ReplaceFile(m, "/a/b/f", []byte("old"))))
	var seen []string
	m.SetHook(func(op Op) error {
		if op.Mutates() {
			seen = append(seen, string(op.Kind)+": "+strings.Join(outcomes(m, contents("/a/b/f")), " "))
		}
		return nil
	})
	check(ReplaceFile(m, "/a/b/f", []byte("new")))
	if want := []string{"create: old", "write: old", "sync: old", "rename: old", "syncdir: new old"}; !slices.Equal(seen, want) {
		t.Errorf("before each step a cut leaves %q", seen)
	}
	wantOutcomes(t, m, contents("/a/b/f"), "new")
}

func TestAKilledCopyIsWholeButUnsyncedAndItsOwn(t *testing.T) {
	m := NewMemory()
	must(m.Lock("/lock"))
	check(ReplaceFile(m, "/f", []byte("a")))
	f := must(m.OpenFile("/f", os.O_RDWR))
	must(f.WriteAt([]byte("b"), 0))
	killed := m.Kill()
	must(f.WriteAt([]byte("c"), 0))
	check(f.Sync())
	if got := contents("/f")(killed); got != "b" || killed.OpenFiles() != 0 || m.OpenFiles() != 2 {
		t.Errorf("the copy holds %q and has %d files open, the original %d", got, killed.OpenFiles(), m.OpenFiles())
	}
	wantOutcomes(t, killed, contents("/f"), "a", "b")
	must(killed.Lock("/lock"))
}

func TestSkippedAndFailedSyncsSaveNothing(t *testing.T) {
	m := NewMemory()
	check(ReplaceFile(m, "/f", []byte("a")))
	f := must(m.OpenFile("/f", os.O_RDWR))
	must(f.WriteAt([]byte("b"), 0))
	m.SetHook(func(Op) error { return ErrSkipSync })
	check(errors.Join(f.Sync(), m.SyncDir("/")))
	wantOutcomes(t, m, contents("/f"), "a", "b")

	m.SetHook(func(Op) error { return errInjected })
	wantError(t, "the fsync", f.Sync(), errInjected)
	m.SetHook(nil)
	check(f.Sync())
	wantOutcomes(t, m, contents("/f"), "a")
	if got := contents("/f")(m); got != "b" {
		t.Errorf("before the cut the file holds %q", got)
	}
}

func TestAFullDiskTakesWhatFits(t *testing.T) {
	m := NewMemory()
	m.SetCapacity(5)
	check(ReplaceFile(m, "/old", []byte("abc")))
	f := must(m.OpenFile("/f", os.O_RDWR|os.O_CREATE))
	n, err := f.WriteAt([]byte("1234"), 0)
	wantError(t, "the write", err, syscall.ENOSPC)
	if n != 2 {
		t.Errorf("%d bytes were written", n)
	}
	check(m.Remove("/old"))
	must(f.WriteAt([]byte("12345"), 0))
}

func TestMakeDirPassesOverOnlyThoseAncestorsThatItCannotHaveMade(t *testing.T) {
	for cause, want := range map[error]error{syscall.EROFS: nil, os.ErrPermission: nil, errInjected: errInjected} {
		m := NewMemory()
		m.SetHook(func(op Op) error {
			if op.Kind == OpSyncDir && filepath.ToSlash(op.Path) == "/" {
				return cause
			}
			return nil
		})
		if err := MakeDir(m, "/volume/data"); !errors.Is(err, want) {
			t.Errorf("when the root's fsync fails with %v: got %v, want %v", cause, err, want)
		}
	}
}

func TestACorruptedByteOutlastsACrashAndSparesEarlierCopies(t *testing.T) {
	m := NewMemory()
	check(ReplaceFile(m, "/f", []byte("aa")))
	must(must(m.OpenFile("/f", os.O_RDWR)).WriteAt([]byte("aa"), 2))
	earlier := m.Kill()
	check(m.Corrupt("/f", 0, 3))
	check(m.Corrupt("/f", 3, 3))
	for fsys, want := range map[*Memory]string{m: "baab", earlier: "aaaa"} {
		check(must(fsys.OpenFile("/f", os.O_RDWR)).Sync())
		if got := must(ReadFile(fsys.PowerCut(1), "/f")); string(got) != want {
			t.Errorf("the file holds %q, want %q", got, want)
		}
	}
	if m.Corrupt("/f", 4, 1) == nil {
		t.Error("a byte past the end was corrupted")
	}
}
