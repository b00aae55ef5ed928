package server

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"strings"
	"testing"
	"time"
)

func shell(t *testing.T, script string) *Server {
	t.Helper()
	s, _, err := newServer(t.TempDir(), 1)
	if err != nil {
		t.Fatal(err)
	}
	s.commands = [][]string{{"sh", "-c", script}}
	if err := s.Launch(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Kill)
	return s
}

func TestCPUTimeIsWhatProcReports(t *testing.T) {
	const tick = 10 * time.Millisecond
	s := shell(t, "while :; do :; done")
	ofProc := func() time.Duration {
		stat, err := os.ReadFile(procPath(s.nodes[0], "stat"))
		if err != nil {
			t.Fatal(err)
		}
		fields := bytes.Fields(stat)
		return time.Duration(number(fields[13])+number(fields[14])) * tick
	}
	for ofProc() < 10*tick {
		time.Sleep(tick)
	}
	before := ofProc()
	u, err := s.Usage()
	if after := ofProc(); err != nil || u.CPU < before || u.CPU > after+3*tick || u.Peak == 0 || u.Compiling != 0 {
		t.Errorf("got %+v and %v between %v and %v", u, err, before, after)
	}
}

func TestANodeThatEndsSaysWhy(t *testing.T) {
	s := shell(t, "echo no such setting; exit 3")
	ctx, cancel := s.WhileUp(t.Context())
	defer cancel()
	<-ctx.Done()
	if got := s.Explain(context.Cause(ctx)).Error(); !strings.Contains(got, "exit status 3") || !strings.Contains(got, "no such setting") {
		t.Errorf("got %q", got)
	}
}

func TestTheBareLoopStoresAndAnswersEachWholeFrame(t *testing.T) {
	const frames = "\x00\x00\x00\x02hi\x00\x00\x00\x03you"
	var answers, file bytes.Buffer
	err := copyFrames(struct {
		io.Reader
		io.Writer
	}{strings.NewReader(frames + "\x00\x00\x00\x09cut"), &answers}, &file)
	if !errors.Is(err, io.ErrUnexpectedEOF) || file.String() != frames || answers.Len() != 8 {
		t.Errorf("got %v, stored %q and answered %q", err, &file, &answers)
	}
}
