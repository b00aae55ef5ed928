package process

import (
	"os"
	"time"
)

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
