//go:build !amd64 || race

package wheel

import "sync/atomic"

func (l *lock) Unlock() { atomic.StoreUint32(&l.held, atomic.LoadUint32(&l.released)) }
