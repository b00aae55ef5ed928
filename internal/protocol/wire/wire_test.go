package wire

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/pawlmq/pawl/purgatory"
	"github.com/pawlmq/pawl/wheel"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// The request types of the tests' protocol.
const (
	echo    = iota // answers its body
	poll           // parks until it is released, and answers how that ended
	write          // the same, but pipelined and not a long poll
	sized          // answers the body's size
	flood          // answers a megabyte
	mute           // mutes the connection for a minute
	reserve        // a poll that holds a megabyte
	refused
	panics
	later // a poll whose answer is a megabyte
	heavy // a reserve whose answer takes seconds to encode
	wide  // a write that holds as much as it may without a reservation
	keyCount
)

type fixture struct {
	*Server
	t      testing.TB
	parked *purgatory.Purgatory[string]

	mu     sync.Mutex
	log    strings.Builder
	served []int16
}

func start(t testing.TB, change ...func(*Config)) *fixture {
	w := wheel.New()
	f := &fixture{t: t, parked: purgatory.New[string](w)}
	cfg := Config{
		Handler: f, Wheel: w, Logger: slog.New(slog.NewTextHandler(f, nil)),
		MaxRequestBytes: 100 << 20, MaxConnections: 1000, MemoryBytes: 8 << 20, MaxIdle: 10 * time.Minute,
	}
	for _, c := range change {
		c(&cfg)
	}
	f.Server = NewServer(cfg)
	t.Cleanup(func() {
		f.Close()
		if used := f.usedBytes(); used != 0 || f.parked.Stats().Waiting != 0 {
			t.Errorf("after Close, %d bytes are reserved and %d requests parked", used, f.parked.Stats().Waiting)
		}
		w.Close()
	})
	return f
}

func (f *fixture) Write(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.log.Write(p)
}

func (f *fixture) logged() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.log.String()
}

func (f *fixture) servedCount() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.served)
}

func (f *fixture) usedBytes() (total int) {
	for _, b := range []*budget{f.frames, f.hugeFrames, f.decoded, f.reservedReplies, f.replies} {
		b.mu.Lock()
		total += b.usedBytes
		b.mu.Unlock()
	}
	return total
}

func (f *fixture) Admit(key, _ int16) (Rules, error) {
	if key < 0 || key >= keyCount {
		return Rules{}, fmt.Errorf("request type %d is not supported", key)
	}
	rules := Rules{Name: "Test", MaxBytes: 1 << 20, Pipelined: key == write || key == wide, LongPoll: key == poll}
	if key == sized {
		rules.MaxBytes = 1 << 30
	}
	return rules, nil
}

func text(s string) func(*Reply) error {
	return func(r *Reply) error {
		r.Bytes = append(r.Bytes, s...)
		return nil
	}
}

type parkedRequest struct{ *Request }

func (parkedRequest) Ready() bool                    { return false }
func (p parkedRequest) Complete(o purgatory.Outcome) { p.Answer(text(o.String())) }

// encodedLater is a parked request with an encoder of its own.
type encodedLater struct {
	parkedRequest
	encode func(*Reply) error
}

func (e encodedLater) Complete(purgatory.Outcome) { e.Answer(e.encode) }

func (f *fixture) park(r *Request, reservedBytes int, encode func(*Reply) error) error {
	err := r.Reserve(reservedBytes)
	if err == nil {
		r.Parked(f.parked.Watch(encodedLater{parkedRequest{r}, encode}, 24*time.Hour, string(r.Body)))
	}
	return err
}

func (f *fixture) Serve(r *Request) error {
	f.mu.Lock()
	f.served = append(f.served, r.Key)
	f.mu.Unlock()
	switch r.Key {
	case reserve:
		if err := r.Reserve(1 << 20); err != nil {
			return err
		}
		fallthrough
	case poll, write:
		r.Parked(f.parked.Watch(parkedRequest{r}, 24*time.Hour, string(r.Body)))
	case sized:
		r.Answer(text(fmt.Sprint(len(r.Body))))
	case flood:
		r.Answer(text(strings.Repeat("x", 1<<20)))
	case later:
		return f.park(r, 0, text(strings.Repeat("x", 1<<20)))
	case heavy:
		return f.park(r, 1<<20, func(reply *Reply) error {
			time.Sleep(2 * stallTimeout)
			return text("done")(reply)
		})
	case wide:
		return f.park(r, smallBytes, text("done"))
	case refused:
		return errors.New("it was refused")
	case panics:
		panic("a bug")
	case mute:
		r.Mute(time.Minute)
		fallthrough
	default:
		r.Answer(text(string(r.Body)))
	}
	return nil
}

// release answers the requests that parked with this body.
func (f *fixture) release(body string) { f.parked.CancelKey(body) }

type client struct {
	net.Conn
	t              testing.TB
	sent, received uint32
}

func (f *fixture) connect() *client { return f.enter(new(Listener)) }

func (f *fixture) enter(l *Listener) *client {
	ours, theirs := Pipe()
	if err := f.ServeConn(theirs, l); err != nil {
		f.t.Fatal(err)
	}
	f.t.Cleanup(func() { _ = ours.Close() })
	return &client{Conn: ours, t: f.t}
}

func (c *client) frame(key uint16, body string) []byte {
	frame := binary.BigEndian.AppendUint32(nil, uint32(minFrameBytes+len(body)))
	frame = binary.BigEndian.AppendUint32(frame, uint32(key)<<16)
	frame = binary.BigEndian.AppendUint32(frame, c.sent)
	c.sent++
	return append(append(frame, 0xff, 0xff), body...)
}

func (c *client) write(data []byte) {
	c.t.Helper()
	if _, err := c.Write(data); err != nil {
		c.t.Errorf("writing: %v", err)
	}
}

func (c *client) send(key uint16, body string) {
	c.t.Helper()
	c.write(c.frame(key, body))
}

func (c *client) expect(body string) {
	c.t.Helper()
	want := binary.BigEndian.AppendUint32(nil, uint32(4+len(body)))
	want = append(binary.BigEndian.AppendUint32(want, c.received), body...)
	c.received++
	got := make([]byte, len(want))
	if _, err := io.ReadFull(c, got); err != nil || !bytes.Equal(got, want) {
		c.t.Errorf("got %.80q and %v, want %.80q", got, err, want)
	}
}

func (c *client) expectClosed() {
	c.t.Helper()
	if rest, err := io.ReadAll(c); len(rest) > 0 || err != nil {
		c.t.Errorf("got %.80q and %v, want the end of the stream", rest, err)
	}
}
