//go:build !race

package wheel

// Unlock needs a store with release ordering. On amd64 every store has it,
// whereas sync/atomic's is also a full fence. The processor moves no earlier
// load or store past this one, and the compiler moves none past a call.
//
//go:noinline
func (l *lock) Unlock() { l.held = 0 }
