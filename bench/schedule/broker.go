package main

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// A broker is a `pawl serve` on loopback.
type broker struct {
	*bench
	data    string
	fsync   bool
	cmd     *exec.Cmd // nil while it is stopped
	address string
}

// withBroker runs f with a broker on an empty directory.
func (b *bench) withBroker(fsync bool, f func(*broker) error) error {
	p := &broker{bench: b, data: filepath.Join(b.dir, "data"), fsync: fsync}
	err := p.start()
	if err == nil {
		err = f(p)
	}
	return errors.Join(err, p.stop(), os.RemoveAll(p.data))
}

func (p *broker) start() error {
	cmd := exec.CommandContext(p.ctx, p.binary, "serve", "--data", p.data, "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0",
		"--set", fmt.Sprint("log.fsync.enable=", p.fsync))
	var log strings.Builder
	cmd.Stderr = &log
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return fmt.Errorf("starting pawl: %w", err)
	}
	for lines := bufio.NewScanner(out); lines.Scan(); {
		if address, ok := strings.CutPrefix(lines.Text(), "Kafka: "); ok {
			p.cmd, p.address = cmd, address
			return nil
		}
	}
	err = cmd.Wait()
	return errors.Join(fmt.Errorf("pawl ended before it was ready:\n%s", &log), err)
}

func (p *broker) stop() error {
	cmd := p.cmd
	p.cmd = nil
	if cmd == nil {
		return nil
	}
	return errors.Join(cmd.Process.Signal(syscall.SIGTERM), cmd.Wait())
}

// cpu returns the time that the broker's threads have run. /proc/PID/stat counts
// in steps of 10 ms, which are too coarse for an idle process.
func (p *broker) cpu() (total time.Duration, err error) {
	paths, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.cmd.Process.Pid))
	for _, path := range paths {
		var ns int64
		if text, err := os.ReadFile(path); err == nil { // or else the thread has ended
			_, _ = fmt.Sscan(string(text), &ns) // a total of zero is reported
		}
		total += time.Duration(ns)
	}
	if total == 0 {
		return 0, errors.New("/proc gives no schedstat for pawl's threads")
	}
	return total, nil
}

// timed returns how long f took, and the broker's CPU time meanwhile.
func (p *broker) timed(f func() error) (elapsed, cpu time.Duration, err error) {
	before, err := p.cpu()
	if err != nil {
		return 0, 0, err
	}
	start := time.Now()
	if err := f(); err != nil {
		return 0, 0, err
	}
	elapsed = time.Since(start)
	after, err := p.cpu()
	return elapsed, after - before, err
}

// megabytes returns a field of /proc/PID/status.
func (p *broker) megabytes(field string) (float64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	if err != nil {
		return 0, err
	}
	var kibibytes float64
	_, value, _ := strings.Cut(string(status), field+":")
	if _, err := fmt.Sscan(value, &kibibytes); err != nil {
		return 0, fmt.Errorf("reading pawl's %s: %w", field, err)
	}
	return kibibytes * 1024 / 1e6, nil
}
