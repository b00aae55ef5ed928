package purgatory

// prefetchOperation asks the processor to bring the start of *op's value into the
// cache. It has no other effect, so another goroutine may be changing *op.
//
//go:noescape
func prefetchOperation(op *Operation)
