package wheel

// storeRelease is an atomic store with release ordering, which is all that an
// unlock needs. On amd64, sync/atomic's store is also a full fence, and costs as
// much as taking the lock does.
//
//go:noescape
func storeRelease(addr *uint32, value uint32)
