package replica

import "github.com/pawlmq/pawl/internal/replica/partition"

// fetchHost is a Partition as package fetch sees it.
type fetchHost struct{ p *Partition }

func (h fetchHost) View() partition.View { return h.p.view() }
func (h fetchHost) ReportStorageError(message string, err error) {
	h.p.reportStorageError(message, err)
}

func (h fetchHost) FollowerFetched(progress partition.Progress) {
	effects := h.p.change(func(s *partition.State) partition.Effects { return s.FollowerFetched(progress) })
	h.p.carryOut(effects | h.p.advanceHighWatermark())
}
