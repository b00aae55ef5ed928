package trial

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/pawlmq/pawl/bench/internal/load"
	"github.com/pawlmq/pawl/bench/internal/server"
	"github.com/pawlmq/pawl/bench/internal/suite"
)

// A trial is one run of one contender on one row.
type trial struct {
	suite.Load
	harness   *Harness
	row       string
	records   int // or keys, of a row that has a size
	contender suite.Contender
	server    *server.Server
	topic     *load.Topic
	figures   map[string]float64
}

func (h *Harness) newTrial(row suite.Row, c suite.Contender) *trial {
	t := &trial{Load: row.Load, harness: h, row: row.Name, contender: c, figures: map[string]float64{}}
	t.records = h.count(row.Size)
	t.Connections, t.Partitions = h.count(t.Connections), h.count(t.Partitions)
	return t
}

func (t *trial) shape() load.Shape {
	return load.Shape{Connections: t.Connections, InFlight: t.InFlight, RecordBytes: t.RecordBytes, RequestBytes: t.RequestBytes}
}

func (t *trial) span(d time.Duration) time.Duration {
	return time.Duration(float64(d) * t.harness.Scale)
}

func (t *trial) maxBytes() int64 { return int64(float64(t.MB) * 1e6 * t.harness.Scale) }

func (t *trial) stretch() int { return max(t.harness.Stretch, 1) }

func (t *trial) window(usual time.Duration) time.Duration {
	return t.span(cmp.Or(time.Duration(t.Seconds)*time.Second, usual)) * time.Duration(t.stretch())
}

// onTopic does the work on a new topic of a server that has been launched, and then
// checks that all that was acknowledged is stored.
func (t *trial) onTopic(ctx context.Context, work func(*trial, context.Context) error) error {
	return t.whileUp(ctx, func(ctx context.Context) error {
		if err := t.createTopic(ctx); err != nil {
			return err
		}
		if err := work(t, ctx); err != nil {
			return err
		}
		return t.check(ctx)
	})
}

// whileUp runs work with a context that ends when a node does. The work's connections close when it returns.
func (t *trial) whileUp(ctx context.Context, work func(context.Context) error) error {
	ctx, cancel := t.server.WhileUp(ctx)
	defer cancel()
	err := work(ctx)
	if cause := context.Cause(ctx); err != nil && !errors.Is(err, cause) {
		return errors.Join(err, cause)
	}
	return err
}

func (t *trial) createTopic(ctx context.Context) (err error) {
	addrs := t.server.Addrs
	if t.contender.Origin == suite.Control {
		t.topic = load.Sink(addrs[0], t.Partitions)
		return load.Retry(ctx, func() error {
			probe, err := net.Dial("tcp", addrs[0])
			if err != nil {
				return err
			}
			return probe.Close()
		})
	}
	if err := load.AwaitCluster(ctx, addrs); err != nil {
		return err
	}
	settings := map[string]string{"min.insync.replicas": fmt.Sprint(min(t.Nodes, 2))}
	if t.contender.Java && t.contender.Fsyncs() {
		settings["flush.messages"] = "1"
	}
	t.harness.topics++
	began := time.Now()
	t.topic, err = load.CreateTopic(ctx, addrs, fmt.Sprintf("load-%04d", t.harness.topics), t.Partitions, settings)
	t.figures["create_ms"] = milliseconds(time.Since(began))
	return err
}

func (t *trial) check(ctx context.Context) error {
	if err := t.topic.Check(ctx); err != nil {
		return fmt.Errorf("checking what was stored: %w", err)
	}
	return nil
}

// checkSegments follows check. It stops Pawl, whose latest batches may until then be only in its redo log.
func (t *trial) checkSegments(ctx context.Context) error {
	if t.topic == nil || t.topic.Acknowledged() == 0 {
		return nil
	}
	if t.contender.Origin == suite.Pawl && t.contender.Fsyncs() {
		if err := t.server.Stop(ctx); err != nil {
			return err
		}
	}
	_, stored, err := t.server.Stored(t.topic.Name)
	if want := t.topic.Acknowledged() * int64(t.Nodes); err == nil && stored < want {
		return fmt.Errorf("%d bytes were acknowledged, counting each replica, and the segments hold %d", want, stored)
	}
	return err
}

// measure records what the work cost the server. The compilers' time is left out,
// since a Kafka that had run for days would have none.
func (t *trial) measure(ctx context.Context, limit time.Duration, work func(time.Duration) (load.Tally, error)) error {
	limit = t.window(limit)
	awaitProfiles := t.profile(ctx, limit)
	resetErr := t.server.ResetPeak()
	before, beforeErr := t.server.Usage()
	began := time.Now()
	done, err := work(limit)
	seconds := time.Since(began).Seconds()
	after, afterErr := t.server.Usage()
	if err := errors.Join(err, resetErr, beforeErr, afterErr, awaitProfiles()); err != nil {
		return err
	}
	all, compiling := float64(after.CPU-before.CPU), float64(after.Compiling-before.Compiling)
	cpu := all - compiling
	t.figures["cpu_ms_per_second"] = cpu / 1e6 / seconds
	t.figures["client_cpu_ms_per_second"] = milliseconds(after.OwnCPU-before.OwnCPU) / seconds
	t.figures["resident_mb"] = float64(after.Peak) / 1e6
	t.figures["compiler_percent"] = 100 * compiling / max(all, 1)
	if done.Requests > 0 {
		t.figures["request_cpu_us"] = cpu / 1e3 / float64(done.Requests)
	}
	if done.Records > 0 {
		t.figures["records_per_second"] = float64(done.Records) / seconds
		t.figures["record_cpu_ns"] = cpu / float64(done.Records)
	}
	if done.Bytes > 0 {
		t.figures["mb_per_second"] = float64(done.Bytes) / 1e6 / seconds
		t.figures["kb_cpu_ns"] = cpu * 1e3 / float64(done.Bytes)
	}
	return nil
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1e3 }
