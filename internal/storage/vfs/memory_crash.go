package vfs

import (
	"maps"
	"math/rand/v2"
	"slices"
)

// A node is a file or a directory of a Memory: what it holds now, what it held
// when last synced, and the steps from one to the other.
type node struct {
	data, syncedData []byte
	changes          []change
	allocatedTo      int64

	entries, syncedEntries map[string]*node // nil in a file
	links                  []link

	unlinked bool
	lockedBy *memoryFile
}

// A change writes data at offset, or sets the size to offset.
type change struct {
	offset   int
	data     []byte
	truncate bool
}

// A link gives a name to a node, or takes the name away if the node is nil.
type link struct {
	name  string
	node  *node
	event *event
}

// An event is what the links of one rename share, so that a power cut keeps all
// or none of them.
type event struct{ synced bool }

func newDir() *node {
	return &node{entries: map[string]*node{}, syncedEntries: map[string]*node{}}
}

func (n *node) isDir() bool { return n.entries != nil }

func (n *node) footprint() int64 { return max(int64(len(n.data)), n.allocatedTo) }

func (n *node) link(name string, to *node, e *event) {
	l := link{name, to, e}
	l.apply(n.entries)
	n.links = append(n.links, l)
}

func (n *node) syncEntries() {
	for _, l := range n.links {
		l.apply(n.syncedEntries)
		l.event.synced = true
	}
	n.links = nil
}

func (l link) apply(entries map[string]*node) {
	if l.node == nil {
		delete(entries, l.name)
	} else {
		entries[l.name] = l.node
	}
}

func (c change) apply(data []byte) []byte {
	end := c.offset + len(c.data)
	if end > len(data) {
		data = append(data, make([]byte, end-len(data))...)
	} else if c.truncate {
		data = data[:end]
	}
	copy(data[c.offset:], c.data)
	return data
}

// corrupt changes a byte in every version of the file that has it.
func (n *node) corrupt(offset int, mask byte) {
	n.data[offset] ^= mask
	if offset < len(n.syncedData) {
		n.syncedData[offset] ^= mask
	}
	for i, c := range n.changes {
		if c.offset <= offset && offset < c.offset+len(c.data) {
			n.changes[i].data = slices.Clone(c.data) // copies of the file system share it
			n.changes[i].data[offset-c.offset] ^= mask
		}
	}
}

// PowerCut returns a copy of what a power cut at this moment might leave, chosen
// by seed: all that was synced, and any mixture of what was not. Writes are torn
// between sectors and kept out of order, a size may run ahead of its data, which
// then reads as zeros, and each change to a directory is kept or lost on its own.
// The copy has no hook, lock or open file. The original carries on.
func (m *Memory) PowerCut(seed uint64) *Memory {
	m.mu.Lock()
	defer m.mu.Unlock()
	c := powerCut{random: rand.New(rand.NewPCG(seed, 0)), kept: map[*event]bool{}}
	c.sectorBytes = []int{16, 64, 512, 4096}[c.random.IntN(4)]
	c.chance = []float64{0, 0.3, 0.5, 0.7, 0.9, 0.97}[c.random.IntN(6)]
	root := c.survivor(m.root)
	return &Memory{root: root, capacityBytes: m.capacityBytes, usedBytes: c.usedBytes}
}

type powerCut struct {
	random      *rand.Rand
	sectorBytes int
	chance      float64 // that an unsynced change, or a sector of one, survives
	kept        map[*event]bool
	usedBytes   int64
}

func (c *powerCut) keep() bool { return c.random.Float64() < c.chance }

func (c *powerCut) survivor(n *node) *node {
	if !n.isDir() {
		data := slices.Clone(n.syncedData)
		for _, unsynced := range n.changes {
			data = c.tear(data, unsynced)
		}
		c.usedBytes += int64(len(data))
		return &node{data: data, syncedData: slices.Clone(data)}
	}
	entries := maps.Clone(n.syncedEntries)
	for _, l := range n.links {
		if _, decided := c.kept[l.event]; !decided {
			c.kept[l.event] = l.event.synced || c.keep()
		}
		if c.kept[l.event] {
			l.apply(entries)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		entries[name] = c.survivor(entries[name])
	}
	return &node{entries: entries, syncedEntries: maps.Clone(entries)}
}

func (c *powerCut) tear(data []byte, whole change) []byte {
	if c.keep() {
		return whole.apply(data)
	}
	if whole.truncate {
		return data
	}
	end := whole.offset + len(whole.data)
	for from := whole.offset; from < end; {
		to := min(end, from-from%c.sectorBytes+c.sectorBytes)
		if c.keep() {
			data = change{offset: from, data: whole.data[from-whole.offset : to-whole.offset]}.apply(data)
		}
		from = to
	}
	if c.keep() {
		data = change{offset: end}.apply(data)
	}
	return data
}

// Kill returns a copy of what kill -9 at this moment would leave: everything,
// with what was unsynced still unsynced, so that a later PowerCut can lose it.
// The copy has no hook, lock or open file. The original carries on.
func (m *Memory) Kill() *Memory {
	m.mu.Lock()
	defer m.mu.Unlock()
	c := cloner{map[*node]*node{}, map[*event]*event{}}
	return &Memory{root: c.node(m.root), capacityBytes: m.capacityBytes, usedBytes: m.usedBytes}
}

type cloner struct {
	nodes  map[*node]*node
	events map[*event]*event
}

func (c cloner) node(n *node) *node {
	if n == nil || c.nodes[n] != nil {
		return c.nodes[n]
	}
	clone := &node{data: slices.Clone(n.data), syncedData: slices.Clone(n.syncedData), changes: slices.Clone(n.changes)}
	c.nodes[n], clone.allocatedTo = clone, n.allocatedTo
	clone.entries, clone.syncedEntries = c.entries(n.entries), c.entries(n.syncedEntries)
	for _, l := range n.links {
		if c.events[l.event] == nil {
			c.events[l.event] = &event{l.event.synced}
		}
		clone.links = append(clone.links, link{l.name, c.node(l.node), c.events[l.event]})
	}
	return clone
}

func (c cloner) entries(entries map[string]*node) map[string]*node {
	clone := maps.Clone(entries)
	for name, n := range entries {
		clone[name] = c.node(n)
	}
	return clone
}
