package commitlog

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/pawlmq/pawl/internal/storage/commitlog/redo"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// withLastCopyDamaged returns a killed disk whose redo file has a bad byte in its last record
// of the fixture's log, which is the batch at offset 2.
func withLastCopyDamaged() *vfs.Memory {
	f, _ := sharingFixture()
	check(f.active().Data.Flush())
	fsys := f.fs.Kill()
	recordBytes := int64(redo.Record{Log: logName}.Size()) + oneBytes
	check(fsys.Corrupt(redoPath, headerBytes+3*recordBytes-10, 1))
	return fsys
}

// withLastBatchLost is withLastCopyDamaged, after a power cut took the segment's own bytes.
func withLastBatchLost() *vfs.Memory {
	fsys := withLastCopyDamaged()
	edit(fsys, filepath.Join(logDir, firstSegment), func(data []byte) []byte { return data[:2*oneBytes] })
	return fsys
}

func TestABatchThatTheRedoFileLostIsStillMissedAfterAStartThatOpenedNoLog(t *testing.T) {
	fsys := withLastBatchLost()
	check(must(OpenStore(fsys, storeDir, Options{})).Close())
	f := &fixture{}
	check(f.open(fsys.PowerCut(1)))
	equal(t, "whether the log has a damaged tail", IsDamage(f.DamagedTail()), true)
}

func TestARepairNamesABatchThatTheRedoFileLost(t *testing.T) {
	store := must(OpenStore(withLastBatchLost(), storeDir, Options{}))
	repair := must(store.Repair(logName))
	if repair == nil {
		t.Fatal("the repair found nothing")
	}
	equal(t, "lost", fmt.Sprint(repair.Lost[0].First, repair.Lost[0].Last), "2 2")
	equal(t, "the end", must(store.Open(logName, Config{})).End().Offset, 3)
}

func TestADamagedRedoRecordSaysNothingOfALogThatWasTruncatedSince(t *testing.T) {
	f := &fixture{}
	check(f.open(withLastCopyDamaged()))
	check(f.Truncate(2))
	check(f.store.CloseLog(logName))
	equal(t, "the damaged tail", must(f.store.Open(logName, Config{})).DamagedTail(), nil)
}
