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

// restore starts a node from an older copy of its data directory, or of its logs. Usually other nodes crash
// at the same time, so that the restored replicas are candidates for leadership.
func (w *world) restore(in injection) bool {
	if w.random.IntN(2) == 0 {
		w.backUp() // a copy so recent that its stamps do not show it to be old
		w.awaitInFlight()
		time.Sleep(w.upTo(500 * time.Millisecond))
	}
	backups := w.backups[in.node]
	backup, name := backups[len(backups)-1-w.random.IntN(min(len(backups), pick(w, 1, 1, 10)))], pick(w, "", "logs")
	var others []int32
	if w.fsync {
		others = pick(w, nil, []int32{in.other}, meta.Except(w.IDs(), in.node))
	}
	return w.applyCrash(in, true, func() {
		if w.Node(in.node) == nil {
			name = "" // the directory may have been wiped, and a node refuses to start on logs alone
		}
		w.logf("of %q, while %v crash", name, others)
		w.Kill(others...)
		if err := w.Restore(in.node, backup, name); err != nil {
			w.logf("internal error: %v", err)
		}
		for _, id := range others {
			w.supervisors[id].down(w.upTo(2 * in.duration))
		}
	})
}

// fillDisks uses up all or nearly all of the free space, on one node's disk or on every disk.
func (w *world) fillDisks(in injection) bool {
	ids, left := pick(w, []int32{in.node}, []int32{in.node}, w.IDs()), pick[int64](w, 0, 300, 20_000)
	w.logf("of %v, but for %d bytes", ids, left)
	for _, id := range ids {
		w.LeaveFree(id, left)
	}
	return w.undoLater(in, func() {
		for _, id := range ids {
			w.LeaveFree(id, 1<<40)
		}
	})
}

// failWrites fails some or all of a disk's writes, after they have stored half their bytes.
func (w *world) failWrites(in injection) bool {
	return w.failDisk(in, pick[int32](w, 1, 1, 3, 10), vfs.OpWrite, vfs.OpAllocate, vfs.OpCreate)
}

// failSyncs fails some or all fsyncs, which loses what they were to sync.
func (w *world) failSyncs(in injection) bool {
	return w.failDisk(in, pick[int32](w, 1, 5), vfs.OpSync, vfs.OpSyncDir)
}

// failDisk makes one in every few operations of these kinds fail. That can take replicas offline, so it
// counts as a lost disk, and a node with offline replicas is restarted afterwards.
func (w *world) failDisk(in injection, every int32, kinds ...vfs.Kind) bool {
	w.crashMu.Lock()
	defer w.crashMu.Unlock()
	s := w.supervisors[in.node]
	if !w.allowDataLoss(in.node) {
		return false
	}
	s.failing++
	var count atomic.Int32
	w.SetDiskHook(in.node, func(op vfs.Op) error {
		if slices.Contains(kinds, op.Kind) && count.Add(1)%every == 0 {
			return syscall.EIO
		}
		return nil
	})
	return w.undoLater(in, func() {
		w.SetDiskHook(in.node, nil)
		w.restartIfOffline(in.node)
		w.crashMu.Lock()
		defer w.crashMu.Unlock()
		s.failing--
	})
}

// restartIfOffline restarts a node whose log asks for that, as an operator would after repairing its disk.
func (w *world) restartIfOffline(id int32) {
	time.Sleep(2 * time.Second) // for an fsync that is under way
	at := " at=" + string('0'+id)
	for line := range strings.Lines(w.log.String()) {
		if strings.Contains(line, at) && (strings.Contains(line, "until a restart") || strings.Contains(line, "is offline")) {
			w.logf("node %d is restarted", id)
			if err := w.Stop(id); err != nil {
				w.logf("%v", err)
			}
			w.supervisors[id].down(0)
			return
		}
	}
}

func (w *world) hangDisk(in injection) bool {
	kinds := pick(w, []vfs.Kind{vfs.OpSync, vfs.OpSyncDir}, []vfs.Kind{vfs.OpWrite}, []vfs.Kind{
		vfs.OpRead, vfs.OpWrite, vfs.OpAllocate, vfs.OpSync, vfs.OpSyncDir, vfs.OpCreate, vfs.OpRename, vfs.OpRemove, vfs.OpTruncate,
	})
	w.logf("in %v", kinds)
	w.HangDisk(in.node, kinds...)
	return w.undoLater(in, func() { w.HangDisk(in.node) })
}
