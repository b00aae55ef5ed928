package fetch

import (
	"sync/atomic"

	"github.com/pawlmq/pawl/internal/replica/partition"
)

// CountLooks adds 1 to looks whenever a fetch looks at the partition's state.
func (s *Server) CountLooks(ref partition.Ref, looks *atomic.Int64) {
	p, _ := s.cfg.Find(ref, false)
	p.host = countingHost{p.host, looks}
}

type countingHost struct {
	Host
	looks *atomic.Int64
}

func (h countingHost) View() partition.View {
	h.looks.Add(1)
	return h.Host.View()
}

// Listeners returns how many consumers' cursors listen to the partition.
func (s *Server) Listeners(ref partition.Ref) int {
	p, _ := s.cfg.Find(ref, false)
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.consumers.listeners)
}
