package vfs

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestADirectFileOutlastsARefusedWriteAndStillSyncsEachOne(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	f, err := Disk.OpenFile(path, os.O_RDWR|os.O_CREATE|Direct)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = f.Close() }()
	// No disk takes three bytes directly, so this stands for a file system with larger blocks.
	if _, err := f.WriteAt([]byte("abc"), 0); err != nil {
		t.Fatal(err)
	}
	if data, err := ReadFile(Disk, path); string(data) != "abc" {
		t.Errorf("got %q and error %v, want abc", data, err)
	}
	if synced, skipsFsync := f.(syncedFile); skipsFsync {
		if flags, err := unix.FcntlInt(synced.Fd(), unix.F_GETFL, 0); err != nil || flags&unix.O_DSYNC == 0 {
			t.Errorf("got flags %#x and error %v, want O_DSYNC", flags, err)
		}
	}
}
