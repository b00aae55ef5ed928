package replica_test

import (
	"bytes"
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// The positions of some fields within a batch.
const (
	inBaseOffset = 6
	inLength     = 11
	inEpoch      = 15
	inRecord     = 64
)

var (
	twelve     = strings.Split("abcdefghijkl", "")
	batchBytes = int64(len(nodetest.Batch("a")))
)

// produceTwelve keeps the redo logs from working, so that the segments have the only copies.
func produceTwelve(c *nodetest.Cluster) {
	for _, id := range c.IDs() {
		c.SetDiskHook(id, nodetest.WithoutRedo(nil))
	}
	for _, value := range twelve {
		c.AtLeader("t", 0).Produce("t", 0, value)
	}
	time.Sleep(time.Second)
}

// segmentOf returns the first segment of the log whose name starts with prefix.
func segmentOf(t *testing.T, disk *vfs.Memory, prefix string) string {
	t.Helper()
	find := func(dir string, match func(vfs.Entry) bool) string {
		entries, _ := disk.List(dir)
		for _, e := range entries {
			if match(e) {
				return filepath.Join(dir, e.Name)
			}
		}
		t.Fatalf("%s has no segment of %s", dir, prefix)
		return ""
	}
	dir := find(filepath.Join(nodetest.DataDir, "logs"), func(e vfs.Entry) bool { return strings.HasPrefix(e.Name, prefix) })
	return find(dir, func(e vfs.Entry) bool { return strings.HasSuffix(e.Name, ".log") && e.Size > 0 })
}

func corrupt(t *testing.T, c *nodetest.Cluster, id int32, batch, field int64) {
	t.Helper()
	want(t, "corrupting a byte", c.Disk(id).Corrupt(segmentOf(t, c.Disk(id), "t-0."), batch*batchBytes+field, 0x40), nil)
}

// wantHealed waits for the first scrub, which finds the damage that no reader has met.
func wantHealed(t *testing.T, c *nodetest.Cluster, values ...string) {
	t.Helper()
	time.Sleep(11 * time.Minute)
	for _, id := range c.IDs() {
		want(t, fmt.Sprintf("damaged replicas on node %d", id), c.Node(id).Replicas.Integrity().DamagedReplicas, 0)
	}
	wantIdentical(t, c, values...)
}

func TestDamageInDifferentBatchesOnAllThreeReplicasLosesNothing(t *testing.T) {
	for how, stop := range map[string]func(c *nodetest.Cluster){
		"running":   nil,
		"stopped":   func(c *nodetest.Cluster) { c.Stop(1, 2, 3) },
		"killed":    func(c *nodetest.Cluster) { c.Kill(1, 2, 3) },
		"power cut": func(c *nodetest.Cluster) { c.PowerCut(7, 1, 2, 3) },
	} {
		for _, field := range []int64{inBaseOffset, inLength, inEpoch, inRecord} {
			t.Run(fmt.Sprint(how, " ", field), func(t *testing.T) {
				inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
					produceTwelve(c)
					if stop != nil {
						stop(c)
					}
					for id, batch := range map[int32]int64{1: 5, 2: 2, 3: 9} {
						corrupt(t, c, id, batch, field)
					}
					if stop != nil {
						c.Restart(1, 2, 3)
					}
					wantHealed(t, c, twelve...)
					want(t, "whether a replica was refilled", strings.Contains(c.Log(), "refilling"), false)
				}, "log.flush.offset.checkpoint.interval.ms=60000")
			})
		}
	}
}

func TestAConsumerThatMeetsDamageOnTheLeaderIsServedAtItsNextTry(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		produceTwelve(c)
		c.Stop(1, 2, 3)
		for id := range int32(3) {
			corrupt(t, c, id+1, int64(4+id), inBaseOffset)
		}
		c.Restart(1, 2, 3)
		c.AwaitInSync("t", 0, 1, 2, 3)
		leader := c.AtLeader("t", 0)
		leader.Do(nodetest.FetchRequest("t", 0))
		time.Sleep(100 * time.Millisecond)
		want(t, "the records", leader.ReadAll("t", 0), twelve)
	})
}

func TestAFollowerIsNotStuckOnBytesThatWentBadOnItsLeader(t *testing.T) {
	for _, field := range []int64{inBaseOffset, inLength, inEpoch, inRecord} {
		for _, batch := range []int64{5, 11} {
			inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
				c.Stop(3)
				produceTwelve(c)
				corrupt(t, c, 1, batch, field)
				c.Restart(3)
				wantIdentical(t, c, twelve...)
			})
		}
	}
}

func TestAFollowerOfACompactedTopicDoesNotTakeAWrongOffsetForAGap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 3)
		c.CreateTopicOn("t", []int32{1, 2, 3}, "cleanup.policy=compact")
		c.Stop(3)
		produceTwelve(c)
		corrupt(t, c, 1, 11, inBaseOffset)
		c.Restart(3)
		wantIdentical(t, c, twelve...)
		want(t, "the follower's end", partitionOn(c, 3).Log().End().Offset, 12)
	})
}

func TestAConsumerInsideACopiedGapIsNotToldOfATruncation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 3, "log.cleaner.backoff.ms=100", "auto.leader.rebalance.enable=false")
		c.CreateTopicOn("t", []int32{1, 2, 3}, "cleanup.policy=compact", "segment.ms=10000", "min.insync.replicas=1")
		c.Stop(3)
		for _, value := range []string{"a", "x", "x"} {
			c.Client(1).Produce("t", 0, value)
		}
		c.Stop(1)
		time.Sleep(time.Second)
		c.Client(2).Produce("t", 0, "x") // at offset 3, in a later epoch
		time.Sleep(20 * time.Second)
		c.Client(2).Produce("t", 0, "z")
		time.Sleep(time.Minute)
		c.Restart(3)
		c.AwaitInSync("t", 0, 2, 3)
		c.Restart(1)
		c.AwaitInSync("t", 0, 1, 2, 3)
		c.Stop(1, 2)
		time.Sleep(time.Second)
		_, inLog := partitionOn(c, 3).Log().EndOfEpoch(0)
		_, told, err := partitionOn(c, 3).EndOfEpoch(0, replica.AnyEpoch)
		want(t, "the first epoch's end in the log, and for a consumer", []any{inLog, told, err}, []any{int64(1), int64(3), nil})
	})
}

func TestALeaderWhoseOnlyCopyOfAnUncommittedBatchIsDamagedGivesWay(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		produceTwelve(c)
		c.SetLatency(1, 2, 200*time.Millisecond)
		c.SetLatency(1, 3, 200*time.Millisecond)
		path, disk := segmentOf(t, c.Disk(1), "t-0."), c.Disk(1)
		corrupted := false
		c.SetDiskHook(1, func(op vfs.Op) error {
			if op.Kind == vfs.OpRead && op.Path == path && !corrupted {
				corrupted = disk.Corrupt(path, 12*batchBytes+inRecord, 1) == nil
			}
			return nil
		})
		lost := strings.Repeat("x", commitlog.MaxRedoBytes) // a smaller batch would be replicated from memory
		want(t, "whether the produce failed", code(c.Client(1).Do(produce(-1, 20*time.Second, lost))) != nil, true)
		c.Leader("t", 0, 1)
		c.AtLeader("t", 0).Produce("t", 0, "m")
		wantHealed(t, c, append(twelve[:12:12], "m")...)
	})
}

func TestALogThatCannotBeOpenedIsSetAsideAndRefilled(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		produceTwelve(c)
		c.Stop(1)
		want(t, "removing a segment", c.Disk(1).Remove(segmentOf(t, c.Disk(1), "t-0.")), nil)
		c.Restart(1)
		wantIdentical(t, c, twelve...)
		aside, err := c.Disk(1).List(filepath.Join(nodetest.DataDir, "logs", "@aside"))
		want(t, "whether its directory is kept", err == nil && len(aside) == 1 && strings.Contains(aside[0].Name, "-t-0."), true)
	})
}

func TestARefillThatARestartInterruptsKeepsTheOldFilesUntilItEnds(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		produceTwelve(c)
		c.Stop(1)
		want(t, "removing a segment", c.Disk(1).Remove(segmentOf(t, c.Disk(1), "t-0.")), nil)
		refilling := func() bool { return len(c.Node(1).Replicas.Logs.Refilling()) > 0 }
		c.Restart(1)
		c.Await("the log to be set aside", refilling)
		c.Kill(1)
		c.Restart(1)
		want(t, "whether the old files are still needed", refilling(), true)
		wantIdentical(t, c, twelve...)
		c.Await("the old files to be released", func() bool { return !refilling() })
	})
}

func TestALoneNodeServesWhatPrecedesTheDamageAndThenAnError(t *testing.T) {
	for _, killed := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			c := nodetest.StartCluster(t, 1)
			c.CreateTopicOn("t", []int32{1})
			produceTwelve(c)
			sound := stored(t, c, 1)[:5*batchBytes]
			if killed {
				c.Kill(1)
			} else {
				c.Stop(1)
			}
			corrupt(t, c, 1, 5, inBaseOffset)
			c.Restart(1)
			client := c.AtLeader("t", 0)
			want(t, "whether the first five are served",
				bytes.Equal(nodetest.Fetched(client.Do(nodetest.FetchRequest("t", 0)))[0].RecordBatches, sound), true)
			want(t, "the answer at the sixth",
				nodetest.Fetched(client.Do(nodetest.FetchRequest("t", 5)))[0].ErrorCode, kerr.KafkaStorageError.Code)
			end, err := partitionOn(c, 1).FindOffset(-1, false, -1)
			want(t, "the end", fmt.Sprint(end.Offset, err), "12 <nil>")
			want(t, "whether it takes a write", code(client.Do(produce(-1, time.Second, "m"))) == nil, !killed)
			time.Sleep(time.Minute)
			want(t, "damaged replicas", c.Node(1).Replicas.Integrity().DamagedReplicas, 1)
		})
	}
}

func TestTheScrubKeepsToItsRateAndPeriod(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 1, "log.scrub.bytes.per.second=100000", "log.scrub.interval.ms=3600000")
		began := time.Now()
		c.CreateTopicOn("t", []int32{1})
		for range 100 {
			c.Client(1).Produce("t", 0, strings.Repeat("x", 10_000))
		}
		at := func(d time.Duration) string {
			time.Sleep(time.Until(began.Add(d)))
			figures := c.Node(1).Replicas.Integrity()
			return fmt.Sprintf("%d passes, %d MB", figures.ScrubPasses, (figures.ScrubbedBytes+200_000)/1_000_000)
		}
		want(t, "before the first pass", at(9*time.Minute), "0 passes, 0 MB")
		want(t, "ten seconds into it", at(10*time.Minute+10*time.Second), "0 passes, 1 MB")
		want(t, "before the second", at(70*time.Minute), "1 passes, 2 MB")
		want(t, "after it", at(71*time.Minute), "2 passes, 4 MB")
	})
}

func TestALogWhoseTruncationAFailingDiskInterruptedRecoversWithoutARestart(t *testing.T) {
	inCluster(t, func(t *testing.T, c *nodetest.Cluster) {
		c.Client(1).Produce("t", 0, "a")
		c.Stop(3)
		produceTwelve(c)
		want(t, "deleting records", partitionOn(c, 1).Leadership().DeleteBefore(12), nil)
		c.SetDiskHook(3, func(op vfs.Op) error {
			if op.Kind == vfs.OpWrite && strings.Contains(op.Path, "@checkpoint") {
				return syscall.ENOSPC
			}
			return nil
		})
		c.Restart(3)
		c.Await("its reset to fail", func() bool { return strings.Contains(c.Log(), "a reset failed") })
		time.Sleep(20 * time.Second)
		c.SetDiskHook(3, nil)
		wantIdentical(t, c, "l")
	})
}

func TestReplicasThatEachLackAnotherFileLoseNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 3)
		c.CreateTopicOn("t", []int32{1, 2, 3}, "segment.ms=1500")
		for _, value := range twelve {
			c.AtLeader("t", 0).Produce("t", 0, value)
			time.Sleep(time.Second)
		}
		c.Kill(1, 2, 3)
		for id := range int32(3) {
			dir := filepath.Dir(segmentOf(t, c.Disk(id+1), "t-0."))
			want(t, "removing a segment", c.Disk(id+1).Remove(filepath.Join(dir, fmt.Sprintf("%020d.log", 2*id))), nil)
		}
		c.Restart(1, 2, 3)
		wantIdentical(t, c, twelve...)
	})
}

func TestACompactedTopicWithDamageOnAllThreeReplicasKeepsEveryKey(t *testing.T) {
	for _, field := range []int64{inBaseOffset, inLength, inRecord} {
		synctest.Test(t, func(t *testing.T) {
			c := nodetest.StartCluster(t, 3, "log.cleaner.backoff.ms=100")
			c.CreateTopicOn("t", []int32{1, 2, 3}, "cleanup.policy=compact", "segment.ms=10000")
			for _, value := range twelve {
				c.AtLeader("t", 0).Produce("t", 0, value)
				c.AtLeader("t", 0).Produce("t", 0, "x")
			}
			time.Sleep(20 * time.Second)
			c.AtLeader("t", 0).Produce("t", 0, "z")
			time.Sleep(time.Minute)
			c.Stop(1, 2, 3)
			for id := range int32(3) {
				corrupt(t, c, id+1, int64(3+id), field)
			}
			c.Restart(1, 2, 3)
			wantHealed(t, c, append(twelve[:12:12], "x", "z")...)
		})
	}
}
