package simulation

import (
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// backUp copies the disk of every node, running or not, for a later restore.
func (w *world) backUp() {
	for _, id := range w.IDs() {
		w.backups[id] = append(w.backups[id], w.Backup(id))
	}
}

// restore starts a node from an older copy of its directory, or of its logs. Mostly
// others crash with it, so that the copy is not simply passed over.
func (w *world) restore(b blow) bool {
	if w.random.IntN(2) == 0 {
		w.backUp() // a copy so recent that no stamp gives it away
		w.stir()
		time.Sleep(w.upTo(500 * time.Millisecond))
	}
	backups := w.backups[b.node]
	backup, name := backups[len(backups)-1-w.random.IntN(min(len(backups), pick(w, 1, 1, 10)))], pick(w, "", "logs")
	var others []int32
	if w.fsync {
		others = pick(w, nil, []int32{b.other}, meta.Except(w.IDs(), b.node))
	}
	return w.end(b, true, func() {
		if w.Node(b.node) == nil {
			name = "" // its directory may have been wiped, and logs alone are refused
		}
		w.tell("of %q, while %v crash", name, others)
		w.Kill(others...)
		if err := w.Restore(b.node, backup, name); err != nil {
			w.tell("internal error: %v", err)
		}
		for _, id := range others {
			w.keepers[id].down(w.upTo(2 * b.lasts))
		}
	})
}

// fillDisks has something else take all the room on one node's disk or on all, or all
// but a little.
func (w *world) fillDisks(b blow) bool {
	ids, left := pick(w, []int32{b.node}, []int32{b.node}, w.IDs()), pick[int64](w, 0, 300, 20_000)
	w.tell("of %v, but for %d bytes", ids, left)
	for _, id := range ids {
		w.LeaveFree(id, left)
	}
	return w.later(b, func() {
		for _, id := range ids {
			w.LeaveFree(id, 1<<40)
		}
	})
}

// failWrites fails some or all of a disk's writes, after they have stored half their bytes.
func (w *world) failWrites(b blow) bool {
	return w.failDisk(b, pick[int32](w, 1, 1, 3, 10), vfs.OpWrite, vfs.OpCreate)
}

// failSyncs fails some or all fsyncs, which loses what they were to sync.
func (w *world) failSyncs(b blow) bool {
	return w.failDisk(b, pick[int32](w, 1, 5), vfs.OpSync, vfs.OpSyncDir)
}

// failDisk fails every so many operations. That can take replicas offline, so it counts
// as a lost disk, and the node is restarted afterwards if it has.
func (w *world) failDisk(b blow, every int32, kinds ...vfs.Kind) bool {
	w.ending.Lock()
	defer w.ending.Unlock()
	k := w.keepers[b.node]
	if !w.deplete(b.node) {
		return false
	}
	k.failing++
	var count atomic.Int32
	w.SetDiskHook(b.node, func(op vfs.Op) error {
		if slices.Contains(kinds, op.Kind) && count.Add(1)%every == 0 {
			return syscall.EIO
		}
		return nil
	})
	return w.later(b, func() {
		w.SetDiskHook(b.node, nil)
		w.restartIfOffline(b.node)
		w.ending.Lock()
		defer w.ending.Unlock()
		k.failing--
	})
}

// restartIfOffline does what the log asks of an operator once a failed disk is put right.
func (w *world) restartIfOffline(id int32) {
	time.Sleep(2 * time.Second) // for an fsync that is under way
	at := " at=" + string('0'+id)
	for line := range strings.Lines(w.log.String()) {
		if strings.Contains(line, at) && (strings.Contains(line, "until a restart") || strings.Contains(line, "is offline")) {
			w.tell("node %d is restarted", id)
			if err := w.Stop(id); err != nil {
				w.tell("%v", err)
			}
			w.keepers[id].down(0)
			return
		}
	}
}

func (w *world) hangDisk(b blow) bool {
	kinds := pick(w, []vfs.Kind{vfs.OpSync, vfs.OpSyncDir}, []vfs.Kind{vfs.OpWrite},
		[]vfs.Kind{vfs.OpRead, vfs.OpWrite, vfs.OpSync, vfs.OpSyncDir, vfs.OpCreate, vfs.OpRename, vfs.OpRemove, vfs.OpTruncate})
	w.tell("in %v", kinds)
	w.HangDisk(b.node, kinds...)
	return w.later(b, func() { w.HangDisk(b.node) })
}
