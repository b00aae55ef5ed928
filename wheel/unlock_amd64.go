//go:build !race

package wheel

import "sync/atomic"

// Unlock needs a store with release ordering. On amd64 every store has it,
// whereas sync/atomic's is also a full fence. The processor moves no earlier
// load or store past this one, and the compiler moves none past a call.
//
//go:noinline
func (l *lock) Unlock() { l.held = atomic.LoadUint32(&l.released) }
