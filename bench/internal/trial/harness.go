// Package trial runs one broker once on a row: it starts or resumes the server, puts the load on it, checks
// what it stored, and returns the figures. It imports suite, server and load.
package trial

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/pawlmq/pawl/bench/internal/load"
	"github.com/pawlmq/pawl/bench/internal/server"
	"github.com/pawlmq/pawl/bench/internal/suite"
)

// Options are what the command line can change.
type Options struct {
	Dir        string  // where the servers' data goes
	Pawl       string  // a binary, in place of one built from Checkout
	ProfileDir string  // if set, gets profiles of Pawl's measurements
	Stretch    int     // lengthens each measurement, and raises its limit on bytes
	Rate       float64 // of the latency rows, in place of half of Kafka's top rate
}

// A Harness holds what outlasts a run: Pawl's binary, one warmed-up Kafka, and the JVM of the Java clients.
type Harness struct {
	Options
	Checkout string
	Bare     []string // the command that calls server.ServeBare
	Java     func(context.Context) (server.Java, error)
	Scale    float64
	Progress io.Writer

	scratch   string
	kafka     *server.Server   // paused between its runs
	driver    *load.JavaDriver // started when first needed
	driverRow string           // the row for which the driver is warm
	topics    int
	rate      float64 // of the present row
}

// touchedBytes is more than three Kafka nodes, the clients and the page cache take in a short window. With
// less, the JVMs' heaps use up the touched memory, and later rows pay for the rest.
const touchedBytes = 9e9

// Prepare builds and warms up what a row needs. It must be called before the row's first Run.
func (h *Harness) Prepare(ctx context.Context, row suite.Row) (err error) {
	if _, ok := workloads[row.Workload]; !ok {
		return fmt.Errorf("no workload is called %q", row.Workload)
	}
	if h.scratch == "" {
		if h.scratch, err = os.MkdirTemp(h.Dir, "scratch-"); err != nil {
			return err
		}
	}
	if h.scratch, err = filepath.Abs(h.scratch); err != nil {
		return err
	}
	if err := server.TouchFreePages(int64(touchedBytes * h.Scale)); err != nil {
		return err
	}
	// Pawl allows connections three quarters of its limit on open files.
	if err := server.AllowFiles(h.count(row.Load.Connections)*3/2 + 1024); err != nil {
		return err
	}
	for _, c := range row.Contenders {
		if !c.Java && c.Origin != suite.Control && h.Pawl == "" {
			if h.Pawl, err = server.BuildPawl(ctx, h.Checkout, h.scratch); err != nil {
				return err
			}
		}
	}
	return h.rehearse(ctx, row)
}

// Run runs one contender once.
func (h *Harness) Run(ctx context.Context, row suite.Row, c suite.Contender) (map[string]float64, error) {
	t := h.newTrial(row, c)
	return t.figures, h.runTrial(ctx, t, workloads[row.Workload])
}

// Close ends Kafka and the Java clients, and frees the disk.
func (h *Harness) Close() error {
	h.dropDriver()
	return errors.Join(h.dropKafka(), os.RemoveAll(h.scratch))
}

// count scales the numbers of connections, partitions and records that are large.
func (h *Harness) count(n int) int {
	if n < 1000 {
		return n
	}
	return int(float64(n) * h.Scale)
}

func (h *Harness) runTrial(ctx context.Context, t *trial, w workload) (err error) {
	if t.contender.Java && !w.launches {
		return h.runOnSharedKafka(ctx, t, w)
	}
	if t.server, err = h.newServer(ctx, t.contender, t.Nodes); err != nil {
		return err
	}
	defer func() {
		if err == nil {
			err = t.checkSegments(ctx)
		}
		err = t.server.Explain(err)
		if w.keepsFiles {
			t.server.Kill()
		} else {
			err = errors.Join(err, t.server.Remove())
		}
	}()
	if w.launches || w.launchesPawl {
		return w.run(t, ctx)
	}
	if t.TLS {
		if err := t.server.AddTLSListener(); err != nil {
			return err
		}
	}
	if err := t.server.Launch(); err != nil {
		return err
	}
	return t.onTopic(ctx, w.run)
}

func (h *Harness) newServer(ctx context.Context, c suite.Contender, nodes int) (*server.Server, error) {
	switch {
	case c.Origin == suite.Control:
		return server.Bare(h.Bare, h.scratch)
	case !c.Java:
		return server.Pawl(h.Pawl, h.scratch, nodes, c.Fsyncs())
	}
	java, err := h.Java(ctx)
	if err != nil {
		return nil, err
	}
	return server.Kafka(ctx, java, h.scratch, nodes)
}
