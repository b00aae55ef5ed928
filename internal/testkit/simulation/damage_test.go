package simulation

import (
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"strings"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

// A storedFile is a file that is not empty.
type storedFile struct {
	path string
	size int64
}

func filesUnder(disk *vfs.Memory, dir string) (files []storedFile) {
	entries, _ := disk.List(dir) // a wiped disk has none
	for _, entry := range entries {
		name := path.Join(dir, entry.Name)
		if entry.Dir {
			files = append(files, filesUnder(disk, name)...)
		} else if entry.Size > 0 {
			files = append(files, storedFile{name, entry.Size})
		}
	}
	return files
}

// A storedBatch is the location of a batch on a disk.
type storedBatch struct {
	storedFile
	position, baseOffset int64
}

func batchesOf(disk *vfs.Memory, in injection) (batches []storedBatch) {
	for _, file := range filesUnder(disk, testbed.DataDir+"/logs") {
		if !strings.Contains(file.path, fmt.Sprintf("/logs/%s.", in.partition)) || path.Ext(file.path) != ".log" {
			continue
		}
		data, _ := vfs.ReadFile(disk, file.path) // it may have been deleted since
		for rest := data; ; {
			found, after, err := batch.Next(rest)
			if err != nil {
				break
			}
			batches = append(batches, storedBatch{
				storedFile{file.path, int64(len(found))}, int64(len(data) - len(rest)), found.BaseOffset(),
			})
			rest = after
		}
	}
	return batches
}

func (w *world) changeByte(id int32, file string, position int64, random *rand.Rand) {
	mask := byte(1) << random.IntN(8)
	w.logf("node %d: byte %d of %s changes by %#x", id, position, file, mask)
	_ = w.Disk(id).Corrupt(file, position, mask) // a running node may have deleted it since
	w.supervisors[id].noteDamage()
}

// mayDamage is false in a schedule that may lose any number of disks. A changed byte could then be in the
// only copy of a record, and only an operator's `pawl log repair` gives up such a record.
func (w *world) mayDamage() bool { return !w.lossy }

// damageFiles crashes a node, and changes a few bytes anywhere in its logs and indexes.
func (w *world) damageFiles(in injection) bool {
	random := rand.New(rand.NewPCG(in.seed, 0))
	return w.mayDamage() && w.applyCrash(in, true, func() {
		if in.seed%2 == 0 {
			w.PowerCut(in.seed, in.node)
		} else {
			w.Kill(in.node)
		}
		files := slices.Concat(filesUnder(w.Disk(in.node), testbed.DataDir+"/logs"),
			filesUnder(w.Disk(in.node), testbed.DataDir+"/schedule"))
		for i := 0; i <= random.IntN(4) && len(files) > 0; i++ {
			file := files[random.IntN(len(files))]
			w.changeByte(in.node, file.path, random.Int64N(file.size), random)
		}
	})
}

// damageRunning changes a byte on the disk of a running node. The byte is one that the batch's CRC covers,
// since a node serves the batches that it wrote without checking them until the scrub reaches them.
func (w *world) damageRunning(in injection) bool {
	const firstChecked = 17
	random, batches := rand.New(rand.NewPCG(in.seed, 0)), batchesOf(w.Disk(in.node), in)
	w.crashMu.Lock()
	defer w.crashMu.Unlock()
	if len(batches) == 0 || !w.mayDamage() || !w.allowDataLoss(in.node) {
		return false
	}
	chosen := batches[random.IntN(len(batches))]
	w.changeByte(in.node, chosen.path, chosen.position+firstChecked+random.Int64N(chosen.size-firstChecked), random)
	return true
}

// damageEveryReplica kills all nodes, and changes a different batch of one partition on each.
func (w *world) damageEveryReplica(in injection) bool {
	random := rand.New(rand.NewPCG(in.seed, 0))
	w.crashMu.Lock()
	defer w.crashMu.Unlock()
	// With fsync off, the crashes would count as lost disks too. The coordinators' topics are skipped because
	// each replica compacts its own log, so the replicas need not hold the same batches.
	if !w.fsync || strings.HasPrefix(in.partition.Topic, "__") || !w.allowDataLoss(w.IDs()...) {
		return false
	}
	w.Kill(w.IDs()...)
	var damaged []int64
	for _, id := range w.IDs() {
		batches := slices.DeleteFunc(batchesOf(w.Disk(id), in), func(s storedBatch) bool { return slices.Contains(damaged, s.baseOffset) })
		if len(batches) > 0 {
			chosen := batches[random.IntN(len(batches))]
			damaged = append(damaged, chosen.baseOffset)
			w.changeByte(id, chosen.path, chosen.position+random.Int64N(chosen.size), random)
		}
		w.supervisors[id].down(w.upTo(in.duration))
	}
	return true
}

// noteDamage records that a byte on the node's disk was changed. The caller holds world.crashMu.
func (s *supervisor) noteDamage() {
	s.damaged, s.damagedRun = true, s.Node(s.id)
	if s.damagedRun != nil {
		s.passesBefore = s.damagedRun.Replicas.Integrity().ScrubPasses
	}
}

// scrubbed reports whether the node has read all its logs since a byte was last changed, and has repaired the
// damage that it found.
func (s *supervisor) scrubbed() bool {
	n := s.Node(s.id)
	if !s.damaged || n == nil {
		return !s.damaged
	}
	integrity := n.Replicas.Integrity()
	if n == s.damagedRun {
		integrity.ScrubPasses -= s.passesBefore
	}
	return integrity.ScrubPasses >= 2 && integrity.DamagedReplicas == 0
}
