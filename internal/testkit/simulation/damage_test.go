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

// A storedFile is one that holds at least a byte.
type storedFile struct {
	path string
	size int64
}

func filesUnder(disk *vfs.Memory, dir string) (files []storedFile) {
	entries, _ := disk.List(dir) // a wiped disk has none
	for _, entry := range entries {
		if name := path.Join(dir, entry.Name); entry.Dir {
			files = append(files, filesUnder(disk, name)...)
		} else if entry.Size > 0 {
			files = append(files, storedFile{name, entry.Size})
		}
	}
	return files
}

// A storedBatch is where a batch lies on a disk.
type storedBatch struct {
	storedFile
	position, baseOffset int64
}

func batchesOf(disk *vfs.Memory, b blow) (batches []storedBatch) {
	for _, file := range filesUnder(disk, testbed.DataDir+"/logs") {
		if !strings.Contains(file.path, fmt.Sprintf("/logs/%s.", b.partition)) || path.Ext(file.path) != ".log" {
			continue
		}
		data, _ := vfs.ReadFile(disk, file.path) // it may have been deleted since
		for rest := data; ; {
			found, after, err := batch.Next(rest)
			if err != nil {
				break
			}
			batches = append(batches, storedBatch{storedFile{file.path, int64(len(found))}, int64(len(data) - len(rest)), found.BaseOffset()})
			rest = after
		}
	}
	return batches
}

func (w *world) changeByte(id int32, file string, position int64, random *rand.Rand) {
	mask := byte(1) << random.IntN(8)
	w.tell("node %d: byte %d of %s changes by %#x", id, position, file, mask)
	_ = w.Disk(id).Corrupt(file, position, mask) // a running node may have deleted it since
	w.keepers[id].noteDamage()
}

// mayDamage is false where any number of disks may be lost. A changed byte could then be in
// the only copy of a record, and giving that up takes an operator's `pawl log repair`.
func (w *world) mayDamage() bool { return !w.lossy }

// damageFiles crashes a node, and changes a few bytes anywhere in its logs and indexes.
func (w *world) damageFiles(b blow) bool {
	random := rand.New(rand.NewPCG(b.seed, 0))
	return w.mayDamage() && w.end(b, true, func() {
		if b.seed%2 == 0 {
			w.PowerCut(b.seed, b.node)
		} else {
			w.Kill(b.node)
		}
		files := slices.Concat(filesUnder(w.Disk(b.node), testbed.DataDir+"/logs"), filesUnder(w.Disk(b.node), testbed.DataDir+"/schedule"))
		for i := 0; i <= random.IntN(4) && len(files) > 0; i++ {
			file := files[random.IntN(len(files))]
			w.changeByte(b.node, file.path, random.Int64N(file.size), random)
		}
	})
}

// damageRunning changes a byte under a running node. It is one that the batch's CRC covers,
// since the node serves what it has written itself unread until the scrub comes by.
func (w *world) damageRunning(b blow) bool {
	const firstChecked = 17
	random, batches := rand.New(rand.NewPCG(b.seed, 0)), batchesOf(w.Disk(b.node), b)
	w.ending.Lock()
	defer w.ending.Unlock()
	if len(batches) == 0 || !w.mayDamage() || !w.deplete(b.node) {
		return false
	}
	chosen := batches[random.IntN(len(batches))]
	w.changeByte(b.node, chosen.path, chosen.position+firstChecked+random.Int64N(chosen.size-firstChecked), random)
	return true
}

// damageEveryReplica kills all nodes, and changes a different batch of one partition on each.
func (w *world) damageEveryReplica(b blow) bool {
	random := rand.New(rand.NewPCG(b.seed, 0))
	w.ending.Lock()
	defer w.ending.Unlock()
	// With fsync off, the crashes would be lost disks too. And replicas compact for
	// themselves, so those of the coordinators' topics need not hold the same batches.
	if !w.fsync || strings.HasPrefix(b.partition.Topic, "__") || !w.deplete(w.IDs()...) {
		return false
	}
	w.Kill(w.IDs()...)
	var damaged []int64
	for _, id := range w.IDs() {
		batches := slices.DeleteFunc(batchesOf(w.Disk(id), b), func(s storedBatch) bool { return slices.Contains(damaged, s.baseOffset) })
		if len(batches) > 0 {
			chosen := batches[random.IntN(len(batches))]
			damaged = append(damaged, chosen.baseOffset)
			w.changeByte(id, chosen.path, chosen.position+random.Int64N(chosen.size), random)
		}
		w.keepers[id].down(w.upTo(b.lasts))
	}
	return true
}

// noteDamage is called with world.ending held.
func (k *keeper) noteDamage() {
	k.damaged, k.damagedRun = true, k.Node(k.id)
	if k.damagedRun != nil {
		k.passesBefore = k.damagedRun.Replicas.Integrity().ScrubPasses
	}
}

// scrubbed reports whether the node has read all its logs since a byte was last changed,
// and has healed what it found.
func (k *keeper) scrubbed() bool {
	n := k.Node(k.id)
	if !k.damaged || n == nil {
		return !k.damaged
	}
	integrity := n.Replicas.Integrity()
	if n == k.damagedRun {
		integrity.ScrubPasses -= k.passesBefore
	}
	return integrity.ScrubPasses >= 2 && integrity.DamagedReplicas == 0
}
