package wire

import (
	"fmt"
	"io"
	"runtime"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func allocatedBytes() uint64 {
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return stats.TotalAlloc
}

func TestWhatIsNotKafkaIsRefusedAtOnceByName(t *testing.T) {
	for input, cause := range map[string]string{
		"GET / HTTP/1.1\r\n":                  "HTTP request",
		"POST":                                "HTTP request",
		"\x16\x03\x01\x02\x00\x01":            "TLS hello",
		"SSH-2.0-OpenSSH":                     "looks like text",
		"\xff\xff\xff\xfe":                    "negative (-2)",
		"\x00\x00\x00\x00":                    "too short",
		"\x06\x40\x00\x01":                    "104857601 bytes is over socket.request.max.bytes",
		"\x06\x00\x00\x00\x00\x00\x00\x00":    "Test request of 100663296 bytes is over its limit",
		"\x06\x00\x00\x00\x7f\x00\x00\x00":    "type 32512 is not supported",
		"\x00\x00\x00\x0a\x00\x00abcdef\x01z": "header of a Test request is cut short",
	} {
		synctest.Test(t, func(t *testing.T) {
			f := start(t)
			c, began, before := f.connect(), time.Now(), allocatedBytes()
			c.write([]byte(input))
			c.expectClosed()
			if !strings.Contains(f.logged(), cause) || time.Since(began) != 0 {
				t.Errorf("%q was closed after %v with %s", input, time.Since(began), f.logged())
			}
			if used := allocatedBytes() - before; used > 1<<20 {
				t.Errorf("%q allocated %d bytes", input, used)
			}
		})
	}
}

func TestFramesOfEverySizeArriveWhole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t).connect()
		for _, size := range []int{0, 1013, 1014, 1015, smallBytes, 70_000, 1<<20 - minFrameBytes, 70_000, 5} {
			body := strings.Repeat("0123456789abcdefg", size/17+1)[:size]
			c.send(echo, body)
			c.expect(body)
		}
	})
}

func TestMemoryFollowsTheBytesThatArrive(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		before := allocatedBytes()
		for range 100 {
			f.connect().write([]byte("\x06\x40\x00\x00\x00\x03\x00\x00 and no more"))
		}
		synctest.Wait()
		if used := allocatedBytes() - before; used > 100*2*smallBytes {
			t.Errorf("100 claims of 100 MiB allocated %d bytes", used)
		}
	})
}

func TestMoreLargeFramesThanFitAllGetThrough(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		began := time.Now()
		var clients sync.WaitGroup
		for i := range 12 {
			c, body := f.connect(), strings.Repeat("x", 1<<20+i%2*(5<<20))
			clients.Go(func() {
				c.send(sized, body)
				c.expect(fmt.Sprint(len(body)))
			})
		}
		clients.Wait()
		if time.Since(began) != 0 {
			t.Errorf("it took %v", time.Since(began))
		}
	})
}

func TestSlowSendersCannotUseUpMemoryOrHoldUpOthers(t *testing.T) {
	for _, claimed := range []int{1 << 20, 4 << 20} {
		synctest.Test(t, func(t *testing.T) {
			f := start(t)
			partial := new(client).frame(sized, strings.Repeat("x", claimed-minFrameBytes))[:claimed-1]
			for range 20 {
				slow := f.connect()
				go func() { _, _ = slow.Write(partial) }()
			}
			synctest.Wait()
			if f.usedBytes() > f.cfg.MemoryBytes || f.usedBytes() < claimed {
				t.Errorf("%d bytes are reserved", f.usedBytes())
			}

			c, began := f.connect(), time.Now()
			c.send(echo, "small")
			c.expect("small")
			if time.Since(began) != 0 {
				t.Errorf("a small request waited %v", time.Since(began))
			}
			c.send(sized, strings.Repeat("x", 500_000))
			c.expect("500000")
			limit := stallTimeout + stallTimeout/5
			if claimed > hugeFrameBytes {
				limit = 0
			}
			if time.Since(began) > limit {
				t.Errorf("behind slow frames of %d bytes, an ordinary one waited %v", claimed, time.Since(began))
			}
		})
	}
}

func TestClientsThatDoNotReadCannotUseUpMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		for range 30 {
			f.connect().send(flood, "")
			time.Sleep(time.Millisecond)
			if f.usedBytes() > f.cfg.MemoryBytes {
				t.Fatalf("%d bytes are reserved", f.usedBytes())
			}
		}
		c := f.connect()
		c.send(flood, "")
		c.expect(strings.Repeat("x", 1<<20))
		if !strings.Contains(f.logged(), "too slow") {
			t.Errorf("logged: %s", f.logged())
		}
	})
}

func TestLargeParkedRequestsAreAnsweredEarlyWhenMemoryIsShort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		first, began := f.connect(), time.Now()
		first.send(reserve, "a")
		synctest.Wait()
		for range 3 {
			f.connect().send(reserve, "a")
		}
		first.expect(forced)
		if time.Since(began) > 2*stallTimeout {
			t.Errorf("it took %v", time.Since(began))
		}
	})
}

func FuzzFraming(f *testing.F) {
	var c client
	f.Add(append(c.frame(echo, "a"), c.frame(poll, "b")...))
	f.Add(append(c.frame(write, "a"), c.frame(sized, strings.Repeat("x", 2000))...))
	f.Add([]byte("\x06\x40\x00\x00\x00\x03\x00\x00"))
	f.Fuzz(func(t *testing.T, input []byte) {
		synctest.Test(t, func(t *testing.T) {
			server := start(t)
			c := server.connect()
			go func() { _, _ = io.Copy(io.Discard, c) }()
			go func() { _, _ = c.Write(input) }()
			synctest.Wait()
			if log := server.logged(); strings.Contains(log, "internal error") && !strings.Contains(log, "a bug") {
				t.Error(log)
			}
		})
	})
}
