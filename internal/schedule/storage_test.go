package schedule_test

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

const indexes = nodetest.DataDir + "/schedule"

// shuffled gives each number a delay of its own, between one and two minutes.
func shuffled(i int) time.Duration { return time.Minute + time.Duration(i*7919%60_000)*tick }

// countReads counts the reads of the schedule topic's segments from now on.
func countReads(files *vfs.Memory) *atomic.Int64 {
	reads := new(atomic.Int64)
	files.SetHook(func(op vfs.Op) error {
		if op.Kind == vfs.OpRead && strings.Contains(op.Path, scheduleTopic) && strings.HasSuffix(op.Path, ".log") {
			reads.Add(1)
		}
		return nil
	})
	return reads
}

func TestWhatFellDueWhileTheBrokerWasDownArrivesInOrder(t *testing.T) {
	for name, stop := range map[string]func(*single) *vfs.Memory{
		"stop":      func(s *single) *vfs.Memory { return s.node.FS },
		"kill":      func(s *single) *vfs.Memory { return s.node.FS.Kill() },
		"power cut": func(s *single) *vfs.Memory { return s.node.FS.PowerCut(1) },
	} {
		t.Run(name, func(t *testing.T) {
			onNode(t, nil, func(t *testing.T, s *single) {
				want := s.scheduleMany(2000, shuffled)
				time.Sleep(90*time.Second + 500*tick)
				files := stop(s)
				must(t, s.node.Close())
				time.Sleep(time.Hour)
				s.become(nodetest.StartOn(t, files))
				s.after(tick, want...)
			})
		})
	}
}

func TestACleanStartReadsTheIndexAndNotTheScheduleTopic(t *testing.T) {
	onNode(t, nil, func(t *testing.T, s *single) {
		want := s.scheduleMany(2000, shuffled)
		synctest.Wait()
		must(t, s.node.Close())
		reads := countReads(s.node.FS)
		s.become(nodetest.StartOn(t, s.node.FS))
		synctest.Wait()
		if pending := s.node.Schedules.Pending(); pending != 2000 || reads.Load() > 2 {
			t.Errorf("%d are pending, after %d reads", pending, reads.Load())
		}
		// These ids are now known only to the disk.
		s.schedule("", "schedule-cancel="+want[0])
		s.schedule("moved", "deliver-after=5m", "schedule-id="+want[1])
		s.after(6*time.Minute, append(want[2:], "moved")...)
	})
}

func TestAnIndexIsRebuiltIfItIsLostAndGoesWithItsTopic(t *testing.T) {
	onNode(t, nil, func(t *testing.T, s *single) {
		want := s.scheduleMany(1000, shuffled)
		time.Sleep(80 * time.Second)
		must(t, s.node.Close())
		dirs, err := s.node.FS.List(indexes)
		must(t, err)
		must(t, vfs.ReplaceFile(s.node.FS, indexes+"/"+dirs[0].Name+"/manifest", []byte("PAWLSCHD, but no more")))
		must(t, s.node.FS.MkdirAll(indexes+"/of-a-deleted-topic"))
		s.become(nodetest.StartOn(t, s.node.FS))
		s.after(time.Minute, want...)
		if !strings.Contains(s.node.Log(), "rebuilding the index") {
			t.Error("the damage was not logged")
		}

		s.scheduleMany(1000, shuffled)
		time.Sleep(20 * time.Second)
		s.Do(&kmsg.DeleteTopicsRequest{TimeoutMillis: 1000, TopicNames: []string{target}})
		s.CreateTopic(target, 1)
		s.CreateTopic(scheduleTopic, 1)
		s.after(5 * time.Minute)
		if dirs, _ := s.node.FS.List(indexes); len(dirs) > 0 || s.node.Schedules.Pending() != 0 {
			t.Errorf("%v are left, and %d records", dirs, s.node.Schedules.Pending())
		}
	})
}

func TestDeliveryGoesOnOnceTheDiskTakesWritesAgain(t *testing.T) {
	onNode(t, nil, func(t *testing.T, s *single) {
		want := s.scheduleMany(1000, shuffled)
		s.node.FS.SetHook(func(op vfs.Op) error {
			if op.Kind == vfs.OpWrite {
				return syscall.ENOSPC
			}
			return nil
		})
		s.after(3 * time.Minute)
		s.node.FS.SetHook(func(vfs.Op) error { return nil })
		s.after(time.Second+tick, want...)
		if !strings.Contains(s.node.Log(), "scheduled delivery has failed") {
			t.Error("the failure was not logged")
		}
	})
}

func TestRetentionAndCompactionOfTheTargetGoOnAndRepeatNothing(t *testing.T) {
	for _, policy := range []string{"delete", "compact"} {
		settings := []string{"cleanup.policy=" + policy, "retention.ms=1", "segment.ms=1", "max.compaction.lag.ms=1"}
		onNode(t, settings, func(t *testing.T, s *single) {
			s.schedule("key", "deliver-after=1s")
			s.schedule("late", "deliver-after=1h")
			s.after(time.Second+tick, "key")
			for range 50 { // a busy target, and nothing more is scheduled
				time.Sleep(100 * tick)
				s.Produce(target, 0, "key")
			}
			if left := s.ReadAll(target, 0); len(left) > 15 {
				t.Errorf("%s has left %d records", policy, len(left))
			}
			s.become(s.node.PowerCut(1))
			time.Sleep(time.Minute)
			if end, pending := s.Offset(target, 0, replica.Latest), s.node.Schedules.Pending(); end != 51 || pending != 1 {
				t.Errorf("the target ends at %d, and %d are pending", end, pending)
			}
		}, "log.retention.check.interval.ms=100", "log.cleaner.backoff.ms=100")
	}
}

func TestDeleteRecordsOfTheTargetWaitsForTheCheckpoint(t *testing.T) {
	onNode(t, nil, func(t *testing.T, s *single) {
		s.schedule("a", "deliver-after=0")
		s.schedule("b", "deliver-after=1m")
		s.after(tick, "a")
		start := time.Now()
		if got := s.deleteRecords(target, -1); got.ErrorCode != 0 || got.LowWatermark != 1 || time.Since(start) > time.Second+tick {
			t.Errorf("got %+v after %v", got, time.Since(start))
		}
		s.become(s.node.PowerCut(1))
		s.after(2*time.Minute, "b")
	})
}

func TestDeleteRecordsOfTheScheduleTopicStopsAtWhatIsPending(t *testing.T) {
	onNode(t, nil, func(t *testing.T, s *single) {
		s.send(add(add(batch.NewBuilder(), "a", "deliver-after=0"), "b", "deliver-after=1m"))
		s.after(2*time.Second, "a")
		for _, c := range []struct {
			offset int64
			code   int16
		}{{-1, kerr.PolicyViolation.Code}, {2, kerr.PolicyViolation.Code}, {1, 0}} {
			if got := s.deleteRecords(scheduleTopic, c.offset); got.ErrorCode != c.code {
				t.Errorf("below %d: got %+v", c.offset, got)
			}
		}
		s.become(s.node.PowerCut(1))
		s.after(2*time.Minute, "a", "b")
	})
}

func TestOneRecordDueInAYearPinsNoOthersOnDisk(t *testing.T) {
	onNode(t, []string{"retention.ms=-1"}, func(t *testing.T, s *single) {
		s.schedule("in a year", "deliver-after=365d")
		s.schedule("cancelled", "deliver-after=365d", "schedule-id=c")
		open := s.begin("open").schedule("undecided", "deliver-after=364d")
		const count, size = 60, 200_000
		for i := range count {
			s.schedule(fmt.Sprintf("%0*d", size, i), "deliver-after=1s")
		}
		time.Sleep(30 * time.Second)
		if start := s.Offset(scheduleTopic, 0, replica.Earliest); start != 0 {
			t.Errorf("the schedule topic starts at %d, past an open transaction", start)
		}
		open.end(true)
		time.Sleep(time.Minute)
		logs, _, _, err := s.node.Replicas.Usage()
		must(t, err)
		kept := logs[slices.IndexFunc(logs, func(l replica.LogUsage) bool { return l.Topic == scheduleTopic })].SizeBytes
		if start := s.Offset(scheduleTopic, 0, replica.Earliest); start < count || kept > 8<<20 {
			t.Errorf("the schedule topic starts at %d, and keeps %d of %d bytes", start, kept, 2*count*size)
		}

		// The copies are all that a new index has to go by.
		s.deleteRecords(target, -1)
		must(t, s.node.Close())
		must(t, s.node.FS.RemoveAll(indexes))
		s.become(nodetest.StartOn(t, s.node.FS, patientConnections,
			"log.retention.check.interval.ms=86400000", "log.cleaner.backoff.ms=86400000"))
		s.schedule("", "schedule-cancel=c")
		s.after(363 * day)
		s.after(2*day, "undecided", "in a year")
	})
}

// With fsync off, a power cut may take any tail of either log.
func TestOffsetsThatAreUsedAgainAfterALossAreNotMistaken(t *testing.T) {
	for _, lost := range []string{"/" + target + "-0", scheduleTopic} {
		onNode(t, nil, func(t *testing.T, s *single) {
			s.schedule("first", "deliver-after=0")
			s.after(time.Minute, "first")
			s.node.FS.SetHook(func(op vfs.Op) error {
				if op.Kind == vfs.OpSync && (strings.Contains(op.Path, lost) || strings.Contains(op.Path, "@checkpoint")) {
					return vfs.ErrSkipSync
				}
				if op.Kind == vfs.OpWrite && strings.HasSuffix(op.Path, "@synced") {
					return syscall.EIO // with fsync off, nothing says that those bytes were durable
				}
				return nil
			})
			s.schedule("doubtful", "deliver-after=0")
			s.after(2*time.Second, "first", "doubtful")
			for seed := range uint64(8) {
				u := &single{user: s.user}
				u.become(nodetest.StartOn(t, s.node.FS.PowerCut(seed)))
				synctest.Wait()
				before := u.ReadAll(target, 0)
				u.send(add(add(batch.NewBuilder(), "soon", "deliver-after=0"), "later", "deliver-after=0"))
				u.become(u.node.PowerCut(seed))
				u.after(tick, append(before, "soon", "later")...)
			}
		})
	}
}

func TestAScheduleTopicThatIsMadeAgainOwnsNoEarlierDelivery(t *testing.T) {
	onNode(t, nil, func(t *testing.T, s *single) {
		s.send(add(add(batch.NewBuilder(), "old", "deliver-after=0"), "dropped", "deliver-after=1m"))
		s.after(tick, "old")
		s.Do(&kmsg.DeleteTopicsRequest{TimeoutMillis: 1000, TopicNames: []string{scheduleTopic}})
		// Its first checkpoint fails, so the next leader has to read all of the target.
		var allowed atomic.Bool
		s.node.FS.SetHook(func(op vfs.Op) error {
			if op.Kind == vfs.OpWrite && strings.Contains(op.Path, scheduleTopic) && !allowed.Swap(false) {
				return syscall.ENOSPC
			}
			return nil
		})
		s.CreateTopic(scheduleTopic, 1)
		synctest.Wait()
		allowed.Store(true)
		if offset := s.schedule("new", "deliver-after=1m").BaseOffset; offset != 0 {
			t.Fatalf("it has offset %d", offset)
		}
		s.become(s.node.PowerCut(1))
		s.after(2*time.Minute, "old", "new")
	})
}
