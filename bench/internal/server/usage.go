package server

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"time"
)

var peakLine = regexp.MustCompile(`(?m)^VmHWM:\s*(\d+) kB$`)

// Usage is what all the nodes together have cost.
type Usage struct {
	CPU       time.Duration // user and system time, of all threads
	Compiling time.Duration // the part of CPU that went to a JVM's compilers
	Peak      int64         // the most bytes that were resident since ResetPeak
	OwnCPU    time.Duration // of this process, the client
}

// Usage reads the kernel's counters.
func (s *Server) Usage() (u Usage, err error) {
	for _, node := range s.nodes {
		status, err := os.ReadFile(procPath(node, "status"))
		if err != nil {
			return u, err
		}
		peak := peakLine.FindSubmatch(status)
		if peak == nil {
			return u, fmt.Errorf("process %d has ended", node.Pid)
		}
		u.Peak += number(peak[1]) << 10
		u.Compiling += compiling(node)
		cpu, err := processCPU(node.Pid)
		if err != nil {
			return u, fmt.Errorf("reading the CPU time of process %d: %w", node.Pid, err)
		}
		u.CPU += cpu
	}
	u.OwnCPU, err = processCPU(os.Getpid())
	return u, err
}

// ResetPeak forgets how much was resident before now.
func (s *Server) ResetPeak() error {
	for _, node := range s.nodes {
		if err := os.WriteFile(procPath(node, "clear_refs"), []byte("5"), 0); err != nil {
			return err
		}
	}
	return nil
}

func compiling(node *os.Process) (total time.Duration) {
	threads, _ := filepath.Glob(procPath(node, "task/*")) // the pattern is well formed
	for _, thread := range threads {
		name, _ := os.ReadFile(filepath.Join(thread, "comm")) // it may just have ended
		if bytes.Contains(name, []byte(" CompilerThre")) {
			stat, _ := os.ReadFile(filepath.Join(thread, "schedstat"))
			ns, _, _ := bytes.Cut(stat, []byte(" "))
			total += time.Duration(number(ns))
		}
	}
	return total
}

func procPath(node *os.Process, name string) string {
	return fmt.Sprintf("/proc/%d/%s", node.Pid, name)
}

func number(digits []byte) int64 {
	n, _ := strconv.ParseInt(string(digits), 10, 64)
	return n
}
