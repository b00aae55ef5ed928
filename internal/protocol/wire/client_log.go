package wire

import (
	"bytes"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"
	"unicode"
)

const maxLogLinesPerSecond = 50

// A clientLog logs clients' errors at a limited rate, so that clients cannot fill the disk.
type clientLog struct {
	logger *slog.Logger

	mu      sync.Mutex
	since   time.Time
	count   int
	dropped int
}

func (c *clientLog) log(message string, peer net.Addr, cause error) {
	c.mu.Lock()
	if now := time.Now(); now.Sub(c.since) >= time.Second {
		c.since, c.count = now, 0
	}
	c.count++
	if c.count > maxLogLinesPerSecond {
		c.dropped++
		c.mu.Unlock()
		return
	}
	attrs := []any{"address", peer.String(), "cause", cause.Error()}
	if c.dropped > 0 {
		attrs = append(attrs, "unlogged", c.dropped)
		c.dropped = 0
	}
	c.mu.Unlock()
	c.logger.Warn(message, attrs...)
}

var httpStarts = []string{"GET ", "HEAD", "POST", "PUT ", "DELE", "OPTI", "PATC", "CONN", "PRI "}

// guessProtocol names what a peer most likely speaks, given the first four
// bytes of something that is not a Kafka frame.
func guessProtocol(start []byte) string {
	switch {
	case slices.Contains(httpStarts, string(start)):
		return "this looks like an HTTP request, but this is the Kafka port"
	case start[0] == 0x16 && start[1] == 0x03:
		return "this looks like a TLS hello, but this port is plaintext: " +
			"set the client's security.protocol to PLAINTEXT or SASL_PLAINTEXT"
	case !bytes.ContainsFunc(start, func(r rune) bool { return r > '~' || r < ' ' && !unicode.IsSpace(r) }):
		return "this looks like text, not the Kafka protocol"
	}
	return ""
}
