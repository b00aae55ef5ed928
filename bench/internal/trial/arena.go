// Package trial gives a broker its turn at a row: it starts or resumes the server,
// puts the load on it, checks what it stored, and returns the figures. It imports
// suite, server and load.
package trial

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/pawlmq/pawl/bench/internal/server"
	"github.com/pawlmq/pawl/bench/internal/suite"
)

// Options are what the command line can change.
type Options struct {
	Dir        string  // where the servers' data goes
	Pawl       string  // a binary, in place of one built from Checkout
	ProfileDir string  // if set, gets profiles of Pawl's windows
	Stretch    int     // lengthens each window, and raises its limit on bytes
	Rate       float64 // of the latency rows, in place of half of Kafka's top rate
}

// An Arena holds what outlasts a turn: Pawl's binary, and one warm Kafka.
type Arena struct {
	Options
	Checkout string
	Bare     []string // the command that calls server.ServeBare
	Java     func(context.Context) (server.Java, error)
	Scale    float64
	Progress io.Writer

	scratch string
	kafka   *server.Server // paused between its turns
	topics  int
	rate    float64 // of the present row
}

// Prepare must come before a row's turns.
func (a *Arena) Prepare(ctx context.Context, row suite.Row) (err error) {
	if _, ok := workloads[row.Workload]; !ok {
		return fmt.Errorf("no workload is called %q", row.Workload)
	}
	if a.scratch == "" {
		if a.scratch, err = os.MkdirTemp(a.Dir, "scratch-"); err != nil {
			return err
		}
	}
	if a.scratch, err = filepath.Abs(a.scratch); err != nil {
		return err
	}
	// Pawl gives three quarters of its files to connections.
	if err := server.AllowFiles(a.count(row.Load.Connections)*3/2 + 1024); err != nil {
		return err
	}
	for _, c := range row.Contenders {
		if c.Side == suite.Pawl && a.Pawl == "" {
			if a.Pawl, err = server.BuildPawl(ctx, a.Checkout, a.scratch); err != nil {
				return err
			}
		}
	}
	return a.rehearse(ctx, row)
}

// Turn runs one contender once.
func (a *Arena) Turn(ctx context.Context, row suite.Row, c suite.Contender) (map[string]float64, error) {
	t := a.newTurn(row, c)
	return t.figures, a.play(ctx, t, workloads[row.Workload])
}

// Close ends Kafka, and frees the disk.
func (a *Arena) Close() error {
	return errors.Join(a.dropKafka(), os.RemoveAll(a.scratch))
}

// count scales the numbers of connections, partitions and records that are large.
func (a *Arena) count(n int) int {
	if n < 1000 {
		return n
	}
	return int(float64(n) * a.Scale)
}

func (a *Arena) play(ctx context.Context, t *turn, w workload) (err error) {
	if t.contender.Java && !w.launches {
		return a.playSharedKafka(ctx, t, w)
	}
	if t.server, err = a.newServer(ctx, t.contender, t.Nodes); err != nil {
		return err
	}
	defer func() {
		err = t.server.Explain(err)
		if w.keepsFiles {
			t.server.Kill()
		} else {
			err = errors.Join(err, t.server.Remove())
		}
	}()
	if w.launches {
		return w.run(t, ctx)
	}
	if err := t.server.Launch(); err != nil {
		return err
	}
	return t.onTopic(ctx, w.run)
}

func (a *Arena) newServer(ctx context.Context, c suite.Contender, nodes int) (*server.Server, error) {
	switch c.Side {
	case suite.Pawl:
		return server.Pawl(a.Pawl, a.scratch, nodes, c.Fsyncs())
	case suite.Control:
		return server.Bare(a.Bare, a.scratch)
	}
	java, err := a.Java(ctx)
	if err != nil {
		return nil, err
	}
	return server.Kafka(ctx, java, a.scratch, nodes)
}
