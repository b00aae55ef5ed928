package purgatory

import "sync"

// poolBatch is how many values one allocation makes. It is small because one
// value in use keeps the whole batch in memory.
const poolBatch = 4

// A pool recycles values, and lets the collector have those that stay unused.
type pool[T any] struct{ free sync.Pool }

// get returns a zero value, or one as it was put.
func (p *pool[T]) get() *T {
	if v := p.free.Get(); v != nil {
		return v.(*T)
	}
	batch := new([poolBatch]T)
	for i := poolBatch - 1; i > 0; i-- {
		p.free.Put(&batch[i])
	}
	return &batch[0]
}

func (p *pool[T]) put(v *T) { p.free.Put(v) }
