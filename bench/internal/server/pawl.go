package server

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
)

// BuildPawl builds the binary into dir from the checkout at root, as `go install` does.
func BuildPawl(ctx context.Context, root, dir string) (binary string, err error) {
	binary = filepath.Join(dir, "pawl")
	build := exec.CommandContext(ctx, "go", "build", "-o", binary, "./cmd/pawl")
	build.Dir = root
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building pawl: %w\n%s", err, out)
	}
	return binary, nil
}

// Pawl prepares `pawl serve`, in a new directory under parent.
func Pawl(binary, parent string, nodes int, fsync bool) (*Server, error) {
	s, spare, err := newServer(parent, nodes)
	if err != nil {
		return nil, err
	}
	s.settingFlag = "--set"
	var peers []string
	for i, addr := range spare {
		peers = append(peers, fmt.Sprintf("%d=%s", i+1, addr))
	}
	for i, addr := range s.Addrs {
		command := []string{
			binary, "serve", "--data", s.dataDir(i),
			"--set", "listeners=PLAINTEXT://" + addr, "--set", fmt.Sprint("log.fsync.enable=", fsync),
		}
		if i == 0 {
			command = append(command, "--http", s.HTTP, "--pprof")
		} else {
			command = append(command, "--http", "127.0.0.1:0")
		}
		if nodes > 1 {
			command = append(command, "--node-id", fmt.Sprint(i+1), "--peers", strings.Join(peers, ","))
		}
		s.commands = append(s.commands, command)
	}
	return s, nil
}
