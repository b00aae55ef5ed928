// Package server runs Pawl, Apache Kafka and the bare loop as child processes on
// loopback, and reads what they cost. It needs Linux, and imports no other package
// of the benchmark.
package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
)

const logTailBytes = 2000

// A Server is one or more nodes, and the directory that holds their data.
type Server struct {
	Addrs []string // where clients connect
	HTTP  string   // the first node's port for profiles, if it has one
	// After AddTLSListener, these are its address and the file of its certificate.
	TLSAddr, Certificate string
	// Controller is where the first node's KRaft controller listens, if it is Kafka.
	Controller string

	settingFlag string // which adds a setting to a command

	dir      string
	commands [][]string
	nodes    []*os.Process
	running  sync.WaitGroup
	life     context.Context // ends when any node does
	end      context.CancelCauseFunc
}

// newServer also returns a second free address for each node.
func newServer(parent string, nodes int) (s *Server, spare []string, err error) {
	addrs, err := freeAddrs(2*nodes + 2)
	if err != nil {
		return nil, nil, err
	}
	dir, err := os.MkdirTemp(parent, "server-")
	return &Server{Addrs: addrs[:nodes], HTTP: addrs[nodes], TLSAddr: addrs[nodes+1], dir: dir}, addrs[nodes+2:], err
}

// freeAddrs picks ports below the ephemeral range, so that no client takes a port before its server does.
func freeAddrs(n int) (addrs []string, err error) {
	const first, count, tries = 12000, 20000, 100
	for range tries {
		var l net.Listener
		if l, err = net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", first+rand.IntN(count))); err != nil {
			continue
		}
		defer l.Close() //nolint:errcheck // nothing was accepted
		if addrs = append(addrs, l.Addr().String()); len(addrs) == n {
			return addrs, nil
		}
	}
	return nil, fmt.Errorf("looking for free ports: %w", err)
}

func (s *Server) dataDir(node int) string { return filepath.Join(s.dir, fmt.Sprint("data", node+1)) }
func (s *Server) logPath() string         { return filepath.Join(s.dir, "output") }

// Launch starts the nodes' processes, and does not wait for them to listen.
func (s *Server) Launch() error {
	log, err := os.OpenFile(s.logPath(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close() //nolint:errcheck // only the children write, through their own copies
	s.life, s.end = context.WithCancelCause(context.Background())
	for i, command := range s.commands {
		cmd := exec.Command(command[0], command[1:]...)
		cmd.Stdout, cmd.Stderr = log, log
		// Pawl reads its settings from variables too.
		cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "PAWL_") })
		if err := start(cmd); err != nil {
			return err
		}
		s.nodes = append(s.nodes, cmd.Process)
		s.running.Go(func() {
			_ = cmd.Wait() // ProcessState says how it ended
			s.end(fmt.Errorf("node %d has ended (%v)", i+1, cmd.ProcessState))
		})
	}
	return nil
}

// WhileUp returns a context that also ends when a node of the last Launch does.
func (s *Server) WhileUp(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	life := s.life
	detach := context.AfterFunc(life, func() { cancel(context.Cause(life)) })
	return ctx, func() {
		detach()
		cancel(nil)
	}
}

func (s *Server) signal(signal os.Signal) {
	for _, node := range s.nodes {
		_ = node.Signal(signal) // WhileUp reports a node that has ended
	}
}

// Pause stops the nodes' processes until Resume, so that they use no CPU.
func (s *Server) Pause() { s.signal(pauseSignal) }

// Resume undoes Pause.
func (s *Server) Resume() { s.signal(resumeSignal) }

// Kill is kill -9. It keeps the data for another Launch.
func (s *Server) Kill() {
	s.signal(os.Kill)
	s.running.Wait()
	s.nodes = nil
}

// Stop is Kill after a clean shutdown, which the end of ctx cuts short.
func (s *Server) Stop(ctx context.Context) error {
	nodes := s.nodes
	s.signal(syscall.SIGTERM)
	notCutShort := context.AfterFunc(ctx, func() {
		for _, node := range nodes {
			_ = node.Kill() // it may have ended
		}
	})
	s.running.Wait()
	s.nodes = nil
	if !notCutShort() {
		return fmt.Errorf("waiting for a clean shutdown: %w", context.Cause(ctx))
	}
	return nil
}

// Remove kills the nodes, and frees their disk.
func (s *Server) Remove() error {
	s.Kill()
	return os.RemoveAll(s.dir)
}

// Explain adds the end of what the nodes printed to an error.
func (s *Server) Explain(err error) error {
	if err == nil {
		return nil
	}
	log, _ := os.ReadFile(s.logPath()) // there is none before Launch
	return fmt.Errorf("%w\nthe server's output ends:\n%s", err, log[max(len(log)-logTailBytes, 0):])
}

// Stored counts the segments, on all nodes, in directories whose paths have the
// topic's name, and sums their sizes.
func (s *Server) Stored(topic string) (files int, bytes int64, err error) {
	err = fs.WalkDir(os.DirFS(s.dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && strings.Contains(path, topic) && strings.Contains(entry.Name(), ".log") {
			var info fs.FileInfo
			if info, err = entry.Info(); err == nil {
				files, bytes = files+1, bytes+info.Size()
			}
		}
		if errors.Is(err, fs.ErrNotExist) { // removed meanwhile
			return nil
		}
		return err
	})
	return files, bytes, err
}

// Uncache drops the files of a topic from the page cache, on all nodes.
func (s *Server) Uncache(topic string) error {
	return fs.WalkDir(os.DirFS(s.dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && strings.Contains(path, topic) && entry.Type().IsRegular() {
			err = uncache(filepath.Join(s.dir, path))
		}
		if errors.Is(err, fs.ErrNotExist) { // removed meanwhile
			return nil
		}
		return err
	})
}

// RemoveFromData deletes a file or folder from the first node's data directory.
func (s *Server) RemoveFromData(name string) error {
	return os.RemoveAll(filepath.Join(s.dataDir(0), name))
}
