package vfs

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
)

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func wantError(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func onBoth(t *testing.T, test func(t *testing.T, fsys FS, dir string)) {
	t.Run("disk", func(t *testing.T) { test(t, Disk, t.TempDir()) })
	t.Run("memory", func(t *testing.T) {
		m := NewMemory()
		check(MakeDir(m, "/a/b"))
		test(t, m, "/a/b")
	})
}

func TestFilesBehaveAlikeOnBoth(t *testing.T) {
	onBoth(t, func(t *testing.T, fsys FS, dir string) {
		path := filepath.Join(dir, "f")
		_, err := fsys.OpenFile(path, os.O_RDWR)
		wantError(t, "opening a missing file", err, fs.ErrNotExist)
		f := must(fsys.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL))
		_, err = fsys.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL)
		wantError(t, "creating it twice", err, fs.ErrExist)

		must(f.WriteAt([]byte("abcd"), 2))
		check(errors.Join(f.Truncate(4), f.Truncate(5), f.Sync()))
		got := make([]byte, 8)
		n, err := f.ReadAt(got, 1)
		wantError(t, "reading past the end", err, io.EOF)
		if string(got[:n]) != "\x00ab\x00" || must(f.Size()) != 5 {
			t.Errorf("read %q of %d bytes", got[:n], must(f.Size()))
		}
		check(f.Close())
		_, err = f.WriteAt(got, 0)
		wantError(t, "writing after Close", err, fs.ErrClosed)

		readOnly := must(fsys.OpenFile(path, os.O_RDONLY))
		if _, err := readOnly.WriteAt(got, 0); err == nil {
			t.Error("a read-only file took a write")
		}
		check(readOnly.Close())
		check(must(fsys.OpenFile(path, os.O_RDWR|os.O_TRUNC)).Close())
		if left := must(ReadFile(fsys, path)); len(left) > 0 {
			t.Errorf("O_TRUNC left %q", left)
		}
	})
}

func TestDirectoriesBehaveAlikeOnBoth(t *testing.T) {
	onBoth(t, func(t *testing.T, fsys FS, dir string) {
		in := func(name string) string { return filepath.Join(dir, name) }
		check(errors.Join(MakeDir(fsys, in("x/y")), ReplaceFile(fsys, in("b"), []byte("old")), ReplaceFile(fsys, in("b"), []byte("newer"))))
		check(fsys.Rename(in("x"), in("a")))
		if got := must(fsys.List(dir)); !slices.Equal(got, []Entry{{"a", 0, true, false}, {"b", 5, false, false}}) {
			t.Errorf("listed %v", got)
		}
		if fsys.Remove(in("a")) == nil || fsys.MkdirAll(in("b/c")) == nil {
			t.Error("removed a directory that is in use, or made one in a file")
		}
		check(errors.Join(fsys.RemoveAll(in("a")), fsys.RemoveAll(in("a/y")), fsys.Remove(in("b"))))
		_, err := fsys.List(in("a"))
		for _, err := range []error{err, fsys.Remove(in("b")), fsys.Rename(in("b"), in("c")), fsys.SyncDir(in("a"))} {
			wantError(t, "using a missing name", err, fs.ErrNotExist)
		}
		if total, usable, err := fsys.Space(dir); err != nil || usable <= 0 || usable > total {
			t.Errorf("%d of %d bytes are usable: %v", usable, total, err)
		}
	})
}

func TestALockHasOneHolder(t *testing.T) {
	onBoth(t, func(t *testing.T, fsys FS, dir string) {
		path := filepath.Join(dir, "lock")
		held := must(fsys.Lock(path))
		_, err := fsys.Lock(path)
		wantError(t, "a second lock", err, ErrLocked)
		check(held.Close())
		check(must(fsys.Lock(path)).Close())
	})
}

// A lender is a Source that says when it is given back.
type lender struct {
	file     File
	held     atomic.Bool
	released chan struct{}
}

func (l *lender) Acquire() (File, error) {
	l.held.Store(true)
	return l.file, nil
}

func (l *lender) Release() {
	l.held.Store(false)
	select {
	case l.released <- struct{}{}:
	default:
	}
}

func TestSendGivesTheFileBackWhileTheSocketIsFull(t *testing.T) {
	onBoth(t, func(t *testing.T, fsys FS, dir string) {
		data := bytes.Repeat([]byte("0123456789"), 400_000)
		path := filepath.Join(dir, "f")
		check(ReplaceFile(fsys, path, data))
		src := &lender{file: must(fsys.OpenFile(path, os.O_RDONLY)), released: make(chan struct{}, 1)}
		listener := must(net.Listen("tcp", "127.0.0.1:0"))
		sender := must(net.Dial("tcp", listener.Addr().String())).(*net.TCPConn)
		receiver := must(listener.Accept())
		defer func() { check(errors.Join(src.file.Close(), listener.Close(), receiver.Close())) }()
		check(sender.SetWriteBuffer(64 << 10))

		var sent int64
		result := make(chan error)
		go func() {
			var err error
			sent, err = Send(sender, src, 3, int64(len(data))) // three bytes too many
			check(sender.Close())
			result <- err
		}()
		<-src.released // although nothing has been read
		got := must(io.ReadAll(receiver))
		wantError(t, "sending past the end", <-result, io.ErrUnexpectedEOF)
		if !bytes.HasPrefix(data[3:], got) || int64(len(got)) != sent || len(got) < len(data)-copyBytes || src.held.Load() {
			t.Errorf("sent %d bytes, received %d, still held: %t", sent, len(got), src.held.Load())
		}
	})
}
