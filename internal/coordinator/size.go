package coordinator

// A Size is how much a read would return. The caller asks for it first, so that it
// can wait for that much memory while it holds no lock.
type Size struct {
	Entries   int // groups, members, offsets, partitions and the like
	TextBytes int // of their names, metadata and assignments
}

// Add counts one more entry.
func (s *Size) Add(textBytes int) {
	s.Entries++
	s.TextBytes += textBytes
}
