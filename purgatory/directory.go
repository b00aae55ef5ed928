package purgatory

import (
	"iter"
	"sync"
	"sync/atomic"
)

// A directory finds pages by their ids. It may be read without the lock.
type directory struct {
	places atomic.Pointer[places]

	_      [cacheLineBytes]byte
	mu     sync.Mutex
	pages  int
	lastID uint32 // links to an id are swept out long before the counter wraps around to it
}

// places is the directory's array of pages. Its length is a power of two, and the low bits of a page's id are
// the page's index.
type places []atomic.Pointer[page]

func (ps places) of(id uint32) *atomic.Pointer[page] { return &ps[id&uint32(len(ps)-1)] }

// add lists p, under the next id whose index is free.
func (d *directory) add(p *page) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pages++
	ps := *d.places.Load()
	if d.pages > len(ps)/2 {
		larger := make(places, 2*len(ps))
		for listed := range d.all() {
			larger.of(listed.id.Load()).Store(listed)
		}
		d.places.Store(&larger)
		ps = larger
	}
	for d.lastID++; ps.of(d.lastID).Load() != nil; {
		d.lastID++
	}
	p.id.Store(d.lastID)
	ps.of(d.lastID).Store(p)
}

func (d *directory) remove(p *page) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pages--
	d.places.Load().of(p.id.Load()).Store(nil)
}

// all iterates over the pages. It may miss only pages that are added meanwhile.
func (d *directory) all() iter.Seq[*page] {
	return func(yield func(*page) bool) {
		ps := *d.places.Load()
		for i := range ps {
			if p := ps[i].Load(); p != nil && !yield(p) {
				return
			}
		}
	}
}
