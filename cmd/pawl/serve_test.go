package main

import (
	"bufio"
	"context"
	"io"
	"net"
	"strings"
	"testing"
)

func TestServePrintsItsAddressesAndStopsCleanly(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	printed, out := io.Pipe()
	cmd := rootCommand()
	cmd.SetArgs([]string{"serve", "--data", t.TempDir(), "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", "--set", " num.partitions = 2 "})
	cmd.SetOut(out)
	cmd.SetErr(io.Discard)
	ended := make(chan error)
	go func() {
		err := cmd.ExecuteContext(ctx)
		_ = out.Close()
		ended <- err
	}()

	lines := bufio.NewScanner(printed)
	for _, label := range []string{"Kafka: ", "HTTP: http://"} {
		lines.Scan()
		conn, err := net.Dial("tcp", strings.TrimPrefix(lines.Text(), label))
		if err != nil {
			t.Fatalf("after %q: %v", lines.Text(), err)
		}
		_ = conn.Close()
	}
	stop()
	if _, _ = io.Copy(io.Discard, printed); <-ended != nil {
		t.Error("the stop was not clean")
	}
}

func TestServeRefusesBadFlagsByName(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = taken.Close() }()
	for flag, cause := range map[string]string{
		"--set=num.partitions":            "key=value",
		"--set=num.partition=2":           "num.partition",
		"--data=":                         "--data is empty",
		"--port=1":                        "unknown flag",
		"--http=" + taken.Addr().String(): "cannot serve HTTP",
	} {
		cmd := rootCommand()
		cmd.SetArgs([]string{"serve", "--data", t.TempDir(), "--listen", "127.0.0.1:0", "--http=", flag})
		if err := cmd.ExecuteContext(t.Context()); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: want %q, got %v", flag, cause, err)
		}
	}
}
