package wire

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/purgatory"
)

var (
	canceled = purgatory.Canceled.String()
	forced   = purgatory.Forced.String()
)

func TestARequestStartsOnlyWhenThoseBeforeItAreAnswered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		c := f.connect()
		c.send(poll, "a")
		c.send(echo, "second")
		synctest.Wait()
		if f.servedCount() != 1 {
			t.Errorf("%d requests were served", f.servedCount())
		}
		f.release("a")
		c.expect(canceled)
		c.expect("second")
	})
}

func TestPipelinedRequestsOverlapButAreAnsweredInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		c := f.connect()
		c.send(write, "first")
		for range maxPipelined + 10 {
			c.send(write, "rest")
		}
		synctest.Wait()
		if f.servedCount() != maxPipelined {
			t.Errorf("%d requests were served", f.servedCount())
		}
		f.release("rest")
		f.release("first")
		for range maxPipelined {
			c.expect(canceled)
		}
		synctest.Wait()
		if f.servedCount() != maxPipelined+11 {
			t.Errorf("%d requests were served", f.servedCount())
		}
		f.release("rest")
	})
}

func TestHangingUpFreesParkedRequestsAtOnce(t *testing.T) {
	for _, behind := range []int{0, 1, 5} {
		synctest.Test(t, func(t *testing.T) {
			f := start(t)
			c := f.connect()
			for range 1 + behind {
				c.send(reserve, "a")
			}
			synctest.Wait()
			if f.parked.Stats().Waiting != 1 {
				t.Fatal("nothing parked")
			}
			_ = c.Close()
			synctest.Wait()
			if f.parked.Stats().Waiting != 0 || f.usedBytes() != 0 {
				t.Errorf("with %d requests behind it, the parked one stays", behind)
			}
		})
	}
}

func TestRequestsSentBeforeAHangUpAreStillServed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		c := f.connect()
		c.send(mute, "")
		c.expect("")
		c.send(write, "a")
		_ = c.Close()
		time.Sleep(2 * time.Minute)
		if f.servedCount() != 2 {
			t.Errorf("%d requests were served", f.servedCount())
		}
	})
}

func TestAMutedConnectionWaitsAndOthersDoNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		muted, other, began := f.connect(), f.connect(), time.Now()
		muted.send(mute, "now")
		muted.expect("now")
		muted.send(echo, "later")
		other.send(echo, "free")
		other.expect("free")
		if time.Since(began) != 0 {
			t.Errorf("the first answers took %v", time.Since(began))
		}
		muted.expect("later")
		if time.Since(began).Truncate(time.Second) != time.Minute {
			t.Errorf("the mute lasted %v", time.Since(began))
		}
	})
}

func TestAnIdleConnectionIsClosedUnlessItWaitsForUs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		idle, trickling, waiting, began := f.connect(), f.connect(), f.connect(), time.Now()
		waiting.send(poll, "a")
		time.Sleep(9 * time.Minute)
		trickling.write(trickling.frame(echo, "never whole")[:16])
		idle.expectClosed()
		trickling.expectClosed()
		if time.Since(began).Truncate(time.Second) != 10*time.Minute {
			t.Errorf("closed after %v", time.Since(began))
		}
		time.Sleep(time.Hour)
		f.release("a")
		waiting.expect(canceled)
	})
}

func TestIdlenessCountsFromTheLastRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t).connect()
		for range 3 {
			time.Sleep(7 * time.Minute)
			c.send(echo, "alive")
			c.expect("alive")
		}
		began := time.Now()
		if _, err := c.Read(make([]byte, 1)); err == nil || time.Since(began).Truncate(time.Second) != 10*time.Minute {
			t.Errorf("after %v of idleness a read gave %v", time.Since(began), err)
		}
	})
}

func TestOneOfManyConnectionsPollsHangsUpAndIsStoppedLikeAnyOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		for range manyConnections {
			f.connect()
		}
		stays, leaves := f.connect(), f.connect()
		for _, c := range []*client{stays, leaves} {
			for range 3 {
				c.send(poll, "a")
				synctest.Wait()
				f.release("a")
				c.expect("canceled")
			}
			c.send(poll, "b")
		}
		synctest.Wait()
		_ = leaves.Close()
		synctest.Wait()
		if f.parked.Stats().Waiting != 1 {
			t.Errorf("%d requests are parked, want 1", f.parked.Stats().Waiting)
		}
		f.Close()
		stays.expect("forced")
	})
}

func TestCloseAnswersWhatIsParked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		polling, writing, stuck, began := f.connect(), f.connect(), f.connect(), time.Now()
		polling.send(poll, "a")
		writing.send(write, "b")
		stuck.send(flood, "")
		synctest.Wait()
		time.AfterFunc(time.Second, func() { f.release("b") })
		f.Close()
		if time.Since(began).Truncate(time.Second) != drainTimeout {
			t.Errorf("a client that does not read held Close for %v", time.Since(began))
		}
		polling.expect(forced)
		polling.expectClosed()
		writing.expect(canceled)
		writing.expectClosed()
		if _, theirs := Pipe(); f.ServeConn(theirs, new(Listener)) == nil {
			t.Error("a closed server took a connection")
		}
	})
}

func TestAFaultyRequestClosesOnlyItsConnection(t *testing.T) {
	for key, cause := range map[uint16]string{refused: "it was refused", panics: "a bug", 77: "type 77 is not supported"} {
		synctest.Test(t, func(t *testing.T) {
			f := start(t)
			c, other := f.connect(), f.connect()
			c.write(append(c.frame(echo, "before"), c.frame(key, "")...))
			c.expect("before")
			c.expectClosed()
			other.send(echo, "fine")
			other.expect("fine")
			if !strings.Contains(f.logged(), cause) {
				t.Errorf("the log lacks %q: %s", cause, f.logged())
			}
		})
	}
}

func TestSilentConnectionsMakeWayForOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t, func(c *Config) { c.MaxConnections = 2 })
		first := f.connect()
		first.send(echo, "")
		first.expect("")
		silent := f.connect()
		second := f.connect()
		silent.expectClosed()
		second.send(echo, "")
		second.expect("")
		synctest.Wait()
		if _, theirs := Pipe(); f.ServeConn(theirs, new(Listener)) == nil {
			t.Error("a third connection was let in")
		}
	})
}

func TestLogLinesAboutClientsAreLimitedAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		for i := range maxLogLinesPerSecond + 8 {
			if i == maxLogLinesPerSecond+7 {
				time.Sleep(time.Second)
			}
			c := f.connect()
			c.write([]byte("junk"))
			c.expectClosed()
		}
		if log := f.logged(); strings.Count(log, "\n") != maxLogLinesPerSecond+1 || !strings.Contains(log, "unlogged=7") {
			t.Errorf("logged:\n%s", log)
		}
	})
}

func TestNoAnswerIsPreparedBehindOneThatIsNotRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		c := f.connect()
		c.send(later, "a")
		synctest.Wait()
		f.release("a")
		synctest.Wait()
		c.send(echo, "next")
		synctest.Wait()
		if f.servedCount() != 1 {
			t.Errorf("%d requests were served", f.servedCount())
		}
		c.expect(strings.Repeat("x", 1<<20))
		c.expect("next")
	})
}

func TestPipelinedRequestsShareOneAllowanceOfMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		c := f.connect()
		for range maxPipelined {
			c.send(wide, "a")
		}
		for answered := 0; answered < maxPipelined; {
			synctest.Wait()
			waiting := f.servedCount() - answered
			if waiting < min(5, maxPipelined-answered) || waiting*smallBytes > 256<<10 {
				t.Fatalf("%d requests wait", waiting)
			}
			f.release("a")
			for range waiting {
				c.expect("done")
			}
			answered += waiting
		}
	})
}

func TestAClientIsNotClosedForTheServersSlowness(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		c := f.connect()
		c.send(heavy, "a")
		synctest.Wait()
		for range 9 {
			f.connect().send(reserve, "b")
		}
		c.expect("done")
	})
}

func TestAMutedClientThatHungUpIsClosedAsIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t, func(c *Config) { c.MaxIdle, c.MaxConnections = time.Second, 1 })
		c := f.connect()
		c.send(mute, "")
		c.expect("")
		c.send(echo, "")
		_ = c.Close()
		time.Sleep(3 * time.Second)
		f.connect()
	})
}

func TestAConnectionIsNotIdleWhileItsAnswerIsPrepared(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t, func(c *Config) { c.MaxIdle = stallTimeout })
		c := f.connect()
		c.send(heavy, "a")
		synctest.Wait()
		f.release("a")
		c.expect("done")
	})
}

func TestAClientThatDoesNotReadIsClosedAsIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := start(t)
		f.connect().send(flood, "")
		time.Sleep(f.cfg.MaxIdle + time.Second)
		if f.usedBytes() != 0 {
			t.Errorf("%d bytes are reserved", f.usedBytes())
		}
	})
}
