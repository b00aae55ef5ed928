package nodetest

import (
	"strings"
	"syscall"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// HoldsBatches reports whether an operation is on a segment or on the redo log.
func HoldsBatches(op vfs.Op) bool { return strings.HasSuffix(op.Path, ".log") || onRedoLog(op) }

// WithoutRedo returns a disk hook under which the redo log takes no writes, so that each log writes and
// fsyncs its own segments. Other operations go to hook, unless that is nil. It lets a test strike one log.
func WithoutRedo(hook func(vfs.Op) error) func(vfs.Op) error {
	return func(op vfs.Op) error {
		if op.Kind == vfs.OpWrite && onRedoLog(op) {
			return syscall.ENOSPC
		} else if hook == nil {
			return nil
		}
		return hook(op)
	}
}

func onRedoLog(op vfs.Op) bool { return strings.Contains(op.Path, "@redo") }
