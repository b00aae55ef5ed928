// Package process runs the servers that the tests start as child processes,
// and keeps what they print. It imports the standard library only.
package process

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"time"
)

// tailLines is how much of a log is shown with a failure.
const tailLines = 60

// A Process is a running or finished child.
type Process struct {
	cmd      *exec.Cmd
	logPath  string
	logStart int64 // where this process's output begins, after earlier runs'
	exited   chan struct{}
	exitErr  error
}

// Start runs cmd with both its outputs appended to the file at logPath.
func Start(cmd *exec.Cmd, logPath string) (*Process, error) {
	log, err := os.OpenFile(logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close() //nolint:errcheck // only the child writes, through its own copy
	info, err := log.Stat()
	if err != nil {
		return nil, err
	}
	cmd.Stdout, cmd.Stderr = log, log
	dieWithParent(cmd)
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("starting %s: %w", cmd.Path, err)
	}
	p := &Process{cmd: cmd, logPath: logPath, logStart: info.Size(), exited: make(chan struct{})}
	go func() {
		p.exitErr = cmd.Wait()
		close(p.exited)
	}()
	return p, nil
}

// AwaitOutput waits until the process has printed a match of pattern, and
// returns the match and its groups.
func (p *Process) AwaitOutput(pattern *regexp.Regexp, timeout time.Duration) ([]string, error) {
	deadline := time.After(timeout)
	for ended := false; ; {
		log, err := os.ReadFile(p.logPath)
		if err != nil {
			return nil, err
		}
		if match := pattern.FindStringSubmatch(string(log[p.logStart:])); match != nil {
			return match, nil
		}
		if ended {
			return nil, fmt.Errorf("it ended (%s) before printing %q", p.cmd.ProcessState, pattern)
		}
		select {
		case <-p.exited:
			ended = true // it may have printed more since the log was read
		case <-deadline:
			return nil, fmt.Errorf("it did not print %q within %s", pattern, timeout)
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// Pid returns the process's id.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Signal sends a signal, and does not wait for its effect.
func (p *Process) Signal(signal os.Signal) error { return p.cmd.Process.Signal(signal) }

// EndsWithin reports whether the process has ended, or does so in that time.
func (p *Process) EndsWithin(d time.Duration) bool {
	select {
	case <-p.exited:
	case <-time.After(d):
	}
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Stop sends the signal and waits for the process to end. It fails unless the
// exit status is 0. A process that outlasts the timeout is killed.
func (p *Process) Stop(signal os.Signal, timeout time.Duration) error {
	if err := p.cmd.Process.Signal(signal); err != nil {
		return fmt.Errorf("sending %q: %w", signal, err)
	}
	select {
	case <-p.exited:
		return p.exitErr
	case <-time.After(timeout):
		p.Kill()
		return fmt.Errorf("still running %s after %q", timeout, signal)
	}
}

// Kill is kill -9. It returns when the process is gone, and reports whether
// it was still running.
func (p *Process) Kill() bool {
	err := p.cmd.Process.Kill()
	<-p.exited
	return err == nil
}

// Tail returns the last lines of the log.
func (p *Process) Tail() string {
	log, err := os.ReadFile(p.logPath)
	if err != nil {
		return err.Error()
	}
	lines := strings.SplitAfter(string(log), "\n")
	return strings.Join(lines[max(0, len(lines)-tailLines):], "")
}

// Find locates a program that the tests need, or says how to get it.
func Find(program, debianPackage string) (string, error) {
	path, err := exec.LookPath(program)
	if err != nil {
		return "", fmt.Errorf("these tests need %s (on Debian: apt-get install %s): %w", program, debianPackage, err)
	}
	return path, nil
}

// FreeAddr returns an unused loopback address. Its port lies below those that
// systems give to outgoing connections, so that no client takes it while its
// server restarts.
func FreeAddr() (string, error) {
	const first, count = 12000, 20000
	var errs error
	for range 20 {
		listener, err := net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", first+rand.IntN(count)))
		if err == nil {
			return listener.Addr().String(), listener.Close()
		}
		errs = errors.Join(errs, err)
	}
	return "", fmt.Errorf("looking for a free port: %w", errs)
}
