package commitlog

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

func TestALinkIsFollowedAndOneThatDanglesIsRefused(t *testing.T) {
	segmentPath := filepath.Join(logName, firstSegment)
	for _, linked := range []string{logName, segmentPath, checkpointName} {
		for _, rebuild := range []bool{false, true} {
			dir, target := t.TempDir(), filepath.Join(t.TempDir(), "target")
			// use appends a batch, and returns how many the log then has.
			use := func() (int, error) {
				store, err := OpenStore(vfs.Disk, dir, Options{})
				if err != nil {
					return 0, err
				}
				defer func() { check(store.Close()) }()
				l, err := store.Open(logName, Config{})
				if err != nil {
					return 0, err
				}
				store.appendAndSync(l)
				return len(must(readAll(l, 1000))), nil
			}
			must(use())
			check(os.Rename(filepath.Join(dir, linked), target))
			if err := os.Symlink(target, filepath.Join(dir, linked)); err != nil {
				t.Skip("this system has no symbolic links:", err)
			}
			if rebuild && linked != checkpointName {
				check(os.Remove(filepath.Join(dir, checkpointName)))
			}
			equal(t, "batches behind a link to "+linked, must(use()), 2)

			check(os.Rename(target, target+".away"))
			_, err := use()
			refused(t, err, kerr.KafkaStorageError, "symbolic link whose target cannot be reached")
			equal(t, "whether that passes for damage, which a cluster would refill", IsDamage(err), false)
			check(os.Rename(target+".away", target))
			equal(t, "batches once the target is back", must(use()), 3)
		}
	}
}
