package member

import (
	"context"
	"fmt"
	"slices"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/client/pkg/v3/types"
)

// keepUp does a member's chores, for as long as etcd runs.
func (m *Member) keepUp(ctx context.Context, running *server) {
	const ticksPerSecond = int(time.Second / pollInterval)
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	var leader types.ID
	for tick := 1; ; tick++ {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		select {
		case <-running.StopNotify():
			if running.serving.Load() {
				running.store.Fail(errRemoved)
			}
			continue
		default:
		}
		if now := running.Leader(); now != leader {
			leader = now
			m.noteLeader(running, now)
		}
		if running.leads() {
			if m.promote(ctx, running); tick%ticksPerSecond == 0 {
				m.dismissRetired(ctx, running)
			}
		}
		if tick%ticksPerSecond == 0 && m.cfg.TLS != nil {
			m.renewCertificates()
		}
		if tick%(10*ticksPerSecond) == 0 {
			if err := running.freeSpace(ctx); err != nil && ctx.Err() == nil {
				m.cfg.Logger.Error("etcd's database is full, and no metadata can change", "cause", err)
			}
		}
	}
}

func (m *Member) noteLeader(running *server, id types.ID) {
	if leader := running.Cluster().Member(id); leader != nil {
		m.cfg.Logger.Info("etcd has a leader", "leader", leader.Name)
	} else if id == 0 {
		m.cfg.Logger.Info("etcd has no leader: until it does, no metadata can change")
	}
}

// freeSpace ends this member's alarm, which otherwise stays for ever once a burst of
// changes has filled the quota between two compactions.
func (s *server) freeSpace(ctx context.Context) error {
	own := uint64(s.MemberID())
	if !slices.ContainsFunc(s.Alarms(), func(a *pb.AlarmMember) bool { return a.Alarm == pb.AlarmType_NOSPACE }) {
		return nil
	}
	_, _ = s.Compact(ctx, &pb.CompactionRequest{Revision: s.KV().Rev(), Physical: true}) // another member may have been first
	if err := s.Defragment(); err != nil {
		return err
	}
	if size := s.Backend().Size(); size >= s.Cfg.QuotaBackendBytes {
		return fmt.Errorf("it has %d bytes even when compacted", size)
	}
	for _, alarm := range s.Alarms() {
		if alarm.MemberID == own || !s.IsMemberExist(types.ID(alarm.MemberID)) {
			if _, err := s.Alarm(ctx, &pb.AlarmRequest{Action: pb.AlarmRequest_DEACTIVATE, MemberID: alarm.MemberID, Alarm: pb.AlarmType_NOSPACE}); err != nil {
				return err
			}
		}
	}
	return nil
}
