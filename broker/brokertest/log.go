package brokertest

import (
	"bytes"
	"sync"
)

const keptLogBytes = 32 << 10

// A logTail keeps the last lines that were written to it.
type logTail struct {
	mu   sync.Mutex
	text []byte
}

func (l *logTail) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.text = append(l.text, line...)
	if len(l.text) > 2*keptLogBytes {
		_, kept, _ := bytes.Cut(l.text[len(l.text)-keptLogBytes:], []byte("\n"))
		l.text = append(l.text[:0], kept...)
	}
	return len(line), nil
}

func (l *logTail) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return string(l.text)
}
