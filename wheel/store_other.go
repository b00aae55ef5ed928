//go:build !amd64

package wheel

import "sync/atomic"

func storeRelease(addr *uint32, value uint32) { atomic.StoreUint32(addr, value) }
