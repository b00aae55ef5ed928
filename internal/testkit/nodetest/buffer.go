package nodetest

import (
	"strings"
	"sync"
	"testing"
)

// A Buffer holds output that a test may read while it is written. The zero
// Buffer is ready to use.
type Buffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *Buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *Buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// report fails the test if a node panicked, and shows the log if the test failed.
func (b *Buffer) report(t testing.TB) {
	if log := b.String(); strings.Contains(log, "internal error") {
		t.Errorf("a node panicked:\n%s", log)
	} else if t.Failed() {
		t.Logf("the log:\n%s", log)
	}
}
