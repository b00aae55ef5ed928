package embeddedetcd

import (
	"context"
	"fmt"
	"slices"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/client/pkg/v3/types"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
)

// startMaintenance gives each periodic task a goroutine, since each may wait for a peer or the disk.
func (m *Member) startMaintenance(running *server) {
	ctx, stop := context.WithCancel(context.Background())
	running.stopMaintenance = stop
	repeat := func(interval time.Duration, task func()) {
		running.maintenance.Go(func() {
			for worker.Sleep(ctx, interval) {
				task()
			}
		})
	}
	reserve := m.newDiskReserve()
	reserve.extendDatabase(running.Backend().Size())
	repeat(pollInterval, func() {
		reserve.adjustBallast()
		reserve.extendDatabase(running.Backend().Size())
	})
	repeat(pollInterval, func() { m.clearAlarms(ctx, running) })
	repeat(pollInterval, func() { m.announceProgress(ctx, running) })
	repeat(pollInterval, func() { m.resignIfStalled(ctx, running) })
	repeat(time.Second, func() {
		m.pollPeers(ctx, running.members()) // in case an announcement of progress was lost
		m.witness.save()
	})
	running.maintenance.Go(func() { m.maintainMembership(ctx, running) })
}

// maintainMembership promotes learners, removes retired members and renews certificates, for as long as etcd
// runs.
func (m *Member) maintainMembership(ctx context.Context, running *server) {
	const ticksPerSecond = int(time.Second / pollInterval)
	var leader types.ID
	for tick := 1; worker.Sleep(ctx, pollInterval); tick++ {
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
			m.promote(ctx, running)
			if tick%ticksPerSecond == 0 {
				m.removeRetired(ctx, running)
			}
		}
		if tick%ticksPerSecond == 0 && m.cfg.TLS != nil {
			m.renewCertificates()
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

// clearAlarms clears the NOSPACE alarm that etcd raises when a burst of changes fills its quota between two
// compactions. etcd never clears the alarm itself, even at a restart.
func (m *Member) clearAlarms(ctx context.Context, running *server) {
	const pauseAfterFailure = 10 * time.Second
	alarms := slices.DeleteFunc(running.Alarms(), func(a *pb.AlarmMember) bool {
		return a.Alarm != pb.AlarmType_NOSPACE || m.isAnotherLiveMember(ctx, running, types.ID(a.MemberID))
	})
	if len(alarms) == 0 || running.Leader() == 0 {
		return
	}
	if err := m.freeSpace(ctx, running, alarms); err != nil && ctx.Err() == nil {
		m.cfg.Logger.Error("etcd's database is full, and no metadata can change", "cause", err)
		worker.Sleep(ctx, pauseAfterFailure)
	}
}

// isAnotherLiveMember reports whether a member can clear its own alarm. If it is down, another member does
// that, and it raises the alarm again on its return if it is still full.
func (m *Member) isAnotherLiveMember(ctx context.Context, running *server, id types.ID) bool {
	member := running.Cluster().Member(id)
	if member == nil || id == running.MemberID() {
		return false
	}
	now, err := m.askStatus(ctx, addressOf(member))
	return err == nil && now.MemberID == uint64(id)
}

func (m *Member) freeSpace(ctx context.Context, running *server, alarms []*pb.AlarmMember) error {
	_, _ = running.Compact(ctx, &pb.CompactionRequest{Revision: running.KV().Rev(), Physical: true}) // another member may have been first
	if canDefragment(m.dir) {
		if err := running.Defragment(); err != nil {
			return err
		}
	}
	if size := running.Backend().Size(); size >= running.Cfg.QuotaBackendBytes {
		return fmt.Errorf("it has %d bytes even when compacted, and shrinking it needs as many free on its disk", size)
	}
	for _, alarm := range alarms {
		if _, err := running.Alarm(ctx, &pb.AlarmRequest{
			Action: pb.AlarmRequest_DEACTIVATE, MemberID: alarm.MemberID, Alarm: pb.AlarmType_NOSPACE,
		}); err != nil {
			return err
		}
	}
	return nil
}
