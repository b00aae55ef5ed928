package cli

import (
	"encoding/binary"
	"net"
	"sync"
	"sync/atomic"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// A reasonTap reads the error messages in Produce responses as they pass on the connection. The Kafka client
// passes on only the error code, and INVALID_RECORD does not tell a user that a key is missing or a
// deliver-after header is malformed.
type reasonTap struct {
	net.Conn
	reasons *sync.Map // gets the latest message for each error

	producing atomic.Pointer[kmsg.ProduceResponse] // of the right version, once the client produces here
	frame     []byte
}

// Write relies on the client's writing each request at once, and on its keeping a
// connection for Produce alone after the handshakes.
func (t *reasonTap) Write(request []byte) (int, error) {
	const keyAt, versionAt = 4, 6
	if len(request) >= versionAt+2 {
		var expected *kmsg.ProduceResponse
		if kmsg.Key(binary.BigEndian.Uint16(request[keyAt:])) == kmsg.Produce {
			expected = &kmsg.ProduceResponse{Version: int16(binary.BigEndian.Uint16(request[versionAt:]))}
		}
		t.producing.Store(expected)
	}
	return t.Conn.Write(request)
}

// Read relies on the client's never reading past the end of an answer.
func (t *reasonTap) Read(p []byte) (int, error) {
	const sizeBytes, correlationBytes = 4, 4
	n, err := t.Conn.Read(p)
	t.frame = append(t.frame, p[:n]...)
	if len(t.frame) < sizeBytes || int64(len(t.frame)-sizeBytes) < int64(binary.BigEndian.Uint32(t.frame)) {
		return n, err
	}
	if expected := t.producing.Load(); expected != nil {
		resp, headerBytes := *expected, sizeBytes+correlationBytes
		if resp.IsFlexible() {
			headerBytes++ // no tags
		}
		if len(t.frame) > headerBytes && resp.ReadFrom(t.frame[headerBytes:]) == nil {
			t.note(&resp)
		}
	}
	t.frame = t.frame[:0]
	return n, err
}

func (t *reasonTap) note(resp *kmsg.ProduceResponse) {
	for _, topic := range resp.Topics {
		for _, p := range topic.Partitions {
			if p.ErrorMessage != nil {
				t.reasons.Store(kerr.ErrorForCode(p.ErrorCode), *p.ErrorMessage)
			}
		}
	}
}
