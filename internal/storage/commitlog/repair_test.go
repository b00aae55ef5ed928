package commitlog

import (
	"bytes"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// repaired returns the log after a repair of a damaged copy of the disk, which a dry run
// must have predicted.
func (f *fixture) repaired(t *testing.T, damage func(*vfs.Memory)) (*fixture, *Repair) {
	t.Helper()
	fsys := f.fs.Kill()
	damage(fsys)
	var predicted *Repair
	ops := operations(fsys, func() {
		audit := Audit{Fault: func(error, bool) {}}
		audit.Open(fsys, storeDir)
		predicted = must(audit.PlanRepair(logName))
	})
	equal(t, "changes by the dry run", slices.ContainsFunc(ops, func(op string) bool {
		return vfs.Op{Kind: vfs.Kind(strings.Fields(op)[0])}.Mutates()
	}), false)
	store := must(OpenStore(fsys, storeDir, Options{}))
	done := must(store.Repair(logName))
	equal(t, "whether the dry run predicted a repair", predicted != nil, done != nil)
	if done != nil {
		equal(t, "the dry run", fmt.Sprint(predicted.Lost, predicted.Dropped), fmt.Sprint(done.Lost, done.Dropped))
	}
	equal(t, "whether a second repair finds nothing", must(store.Repair(logName)) == nil, true)
	check(store.Close())
	equal(t, "open files", fsys.OpenFiles(), 0)
	after := &fixture{cfg: f.cfg}
	check(after.open(fsys.PowerCut(1)))
	check(after.DamagedTail())
	return after, done
}

// committed lists the records that a read_committed consumer gets, as "offset:key".
func (f *fixture) committed() (words []string) {
	aborted, skipping := must(f.Aborted(f.StartOffset(), f.End().Offset)), map[int64]bool{}
	for _, b := range must(readAll(f.Log, 1000)) {
		if b.LastOffset() >= f.Stable(f.End()).Offset {
			break
		}
		aborted = slices.DeleteFunc(aborted, func(txn AbortedTxn) bool {
			skipping[txn.ProducerID] = skipping[txn.ProducerID] || txn.FirstOffset <= b.LastOffset()
			return txn.FirstOffset <= b.LastOffset()
		})
		if b.Control() {
			skipping[b.ProducerID()] = false
		} else if !skipping[b.ProducerID()] {
			for _, r := range recordsOf(b, 0) {
				words = append(words, fmt.Sprintf("%d:%s", r.offset, r.key))
			}
		}
	}
	return words
}

// transacted has records whose keys say whether they were aborted.
func transacted() (f *fixture, batches []batch.Batch) {
	f = newFixture(Config{SegmentBytes: 330})
	batches = []batch.Batch{
		transactional(1, 0, 0, "aborted=1"), transactional(2, 0, 0, "kept=1"), records(1, "plain=1"), abort(1, 0), commit(2, 0),
		transactional(1, 0, 1, "kept=1"), transactional(2, 0, 1, "aborted=1"), transactional(1, 0, 2, "kept=1"),
		commit(1, 0), abort(2, 0), records(1, "plain=1"),
	}
	f.put(batches...)
	return f, batches
}

func TestARepairLosesOnlyWhatItSaysAndNeverCommitsAnAbortedRecord(t *testing.T) {
	for _, killed := range []bool{false, true} {
		good, _ := transacted()
		if !killed {
			good.restart()
		}
		var damages []func(*vfs.Memory)
		for _, path := range good.files(dataSuffix) {
			damages = append(damages, func(fsys *vfs.Memory) { check(fsys.Remove(path)) })
			for position := range len(must(vfs.ReadFile(good.fs, path))) {
				damages = append(damages, corrupting(path, int64(position), 1))
				if position%10 == 0 {
					damages = append(damages, func(fsys *vfs.Memory) {
						edit(fsys, path, func(data []byte) []byte { return data[:position] })
					})
				}
			}
		}
		for i, damage := range damages {
			f, repair := good.repaired(t, damage)
			want := good.committed()
			if repair != nil {
				want = slices.DeleteFunc(want, func(word string) bool { return repair.mentions(word) })
				droppedUndecided := slices.ContainsFunc(repair.Dropped, func(txn DroppedTxn) bool { return !txn.Aborted })
				if droppedUndecided && !killed && len(repair.Lost) == 1 && repair.Lost[0].First == repair.Lost[0].Last {
					t.Errorf("damage %d dropped %v, whose outcome the checkpoint knows", i, repair.Dropped)
				}
			}
			equal(t, fmt.Sprintf("killed=%t, after damage %d and the repair %+v, the committed records",
				killed, i, repair), f.committed(), want)
			equal(t, "the end", f.End().Offset, good.End().Offset)
			f.put(records(1, "z=1"))
		}
	}
}

func (r *Repair) mentions(word string) bool {
	var offset int64
	must(fmt.Sscanf(word, "%d:", &offset))
	return slices.ContainsFunc(r.Lost, func(lost LostOffsets) bool { return lost.First <= offset && offset <= lost.Last }) ||
		!strings.HasSuffix(word, "plain") && slices.ContainsFunc(r.Dropped, func(txn DroppedTxn) bool {
			return !txn.Aborted && (offset == txn.First || offset == txn.Last)
		})
}

func TestARepairRestoresABaseOffsetAndKeepsTheOldFile(t *testing.T) {
	good := numbered(Config{}, 4)
	good.restart()
	path := good.files(dataSuffix)[0]
	f, repair := good.repaired(t, corrupting(path, oneBytes+6, 0x40))
	equal(t, "lost and restored", fmt.Sprint(repair.Lost, repair.Restored), "[] 1")
	equal(t, "contents", f.contents(), good.contents())
	check(good.fs.Corrupt(path, oneBytes+6, 0x40))
	kept := must(vfs.ReadFile(f.fs, filepath.Join(repair.KeptIn, filepath.Base(path))))
	equal(t, "whether the old file is kept", bytes.Equal(kept, must(vfs.ReadFile(good.fs, path))), true)
}

func TestARepairOfAnyOneFileOfACompactedLogLeavesTheRest(t *testing.T) {
	good := stopped()
	for i, want := range []string{
		"3:empty 4:c=1 5:abort 6:d=1 7:e=1 8:f=1",
		"2:a=2 3:b=1 6:empty 7:e=1 8:f=1",
		"2:a=2 3:b=1 4:c=1 5:abort 6:d=1 8:empty",
	} {
		f, _ := good.repaired(t, func(fsys *vfs.Memory) { check(fsys.Remove(good.files(dataSuffix)[i])) })
		equal(t, "contents", f.contents(), want)
	}
	f, _ := good.repaired(t, func(fsys *vfs.Memory) { check(fsys.RemoveAll(logDir)) })
	equal(t, "the bounds without a directory", []int64{f.StartOffset(), f.End().Offset}, []int64{1, 9})
}

func TestARepairThatAPowerCutInterruptsCanBeRunAgain(t *testing.T) {
	good, _ := transacted()
	good.restart()
	fsys := good.fs.Kill()
	check(fsys.Remove(good.files(dataSuffix)[1]))
	check(fsys.Corrupt(good.files(dataSuffix)[0], 300, 1)) // the first abort marker
	check(fsys.SyncDir(logDir))
	var cuts []*vfs.Memory
	fsys.SetHook(func(op vfs.Op) error {
		if op.Mutates() {
			cuts = append(cuts, fsys.PowerCut(uint64(len(cuts))))
		}
		return nil
	})
	must(must(OpenStore(fsys, storeDir, Options{})).Repair(logName))
	for i, cut := range cuts {
		f, _ := (&fixture{fs: cut, cfg: good.cfg}).repaired(t, func(*vfs.Memory) {})
		equal(t, fmt.Sprint("the committed records after cut ", i), f.committed(), []string{"1:kept", "2:plain", "10:plain"})
	}
}
