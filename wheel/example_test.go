package wheel_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

// conn is a connection that closes when it has been silent for too long.
type conn struct {
	net.Conn
	idle wheel.Timer
}

// Expire makes *conn a wheel.Task.
func (c *conn) Expire() { _ = c.Close() }

func serve(w *wheel.Wheel, c *conn, limit time.Duration) {
	w.Start(&c.idle, limit, c)
	defer c.idle.Stop()
	for lines := bufio.NewScanner(c); lines.Scan(); {
		c.idle.Reset(limit)
		fmt.Println("received", lines.Text())
	}
}

// Each connection embeds its timer, so neither starting it nor putting it off
// allocates.
func Example_idleTimeout() {
	w := wheel.New()
	defer w.Close()

	server, client := net.Pipe()
	go fmt.Fprint(client, "hello\nworld\n") // and then nothing more

	serve(w, &conn{Conn: server}, 2*time.Second)
	fmt.Println("closed")
	// Output:
	// received hello
	// received world
	// closed
}

// An event loop owns its Queue, and sleeps until the queue's next time.
func ExampleQueue() {
	q := wheel.NewQueue[string]()
	origin := time.Now()

	retry := &wheel.Entry[string]{Value: "retry"}
	q.Add(retry, 10*time.Millisecond)
	q.Add(&wheel.Entry[string]{Value: "flush"}, 20*time.Millisecond)
	q.Add(&wheel.Entry[string]{Value: "ping"}, 5*time.Millisecond)
	q.Remove(retry) // the reply came

	for next, ok := q.Next(); ok; next, ok = q.Next() {
		time.Sleep(next - time.Since(origin)) // or poll sockets for this long
		q.Advance(time.Since(origin))
		for e := q.Pop(); e != nil; e = q.Pop() {
			fmt.Println(e.Value, "was due at", e.Deadline())
		}
	}
	// Output:
	// ping was due at 5ms
	// flush was due at 20ms
}

func ExampleWheel_Every() {
	w := wheel.New()
	defer w.Close()

	beats := make(chan struct{}, 1)
	heartbeat := w.Every(10*time.Millisecond, func() {
		select {
		case beats <- struct{}{}:
		default:
		}
	})
	defer heartbeat.Stop()

	for i := range 3 {
		<-beats
		fmt.Println("beat", i+1)
	}
	// Output:
	// beat 1
	// beat 2
	// beat 3
}

func ExampleWithTimeout() {
	ctx, cancel := wheel.WithTimeout(context.Background(), 10*time.Millisecond)
	defer cancel()

	reply := make(chan string) // nobody answers
	select {
	case text := <-reply:
		fmt.Println(text)
	case <-ctx.Done():
		fmt.Println(ctx.Err())
	}
	// Output: context deadline exceeded
}

// A session lasts for as long as it is used.
func ExampleMap() {
	w := wheel.New()
	defer w.Close()

	ended := make(chan string)
	sessions := wheel.NewMap(w, func(_ int, user string) { ended <- user })
	sessions.Set(1, "ada", time.Hour)
	sessions.Set(2, "bob", 10*time.Millisecond)

	if sessions.Touch(1, time.Hour) { // on each request
		fmt.Println(sessions.Get(1))
	}
	fmt.Println(<-ended, "timed out, leaving", sessions.Len())
	// Output:
	// ada true
	// bob timed out, leaving 1
}

func ExampleWheel_NewTimer() {
	w := wheel.New()
	defer w.Close()

	messages := make(chan string, 1)
	messages <- "hello"
	quiet := w.NewTimer(time.Hour)
	defer quiet.Stop()
	for {
		select {
		case text := <-messages:
			fmt.Println(text)
			quiet.Reset(10 * time.Millisecond) // C needs no draining
		case <-quiet.C:
			fmt.Println("nothing more")
			return
		}
	}
	// Output:
	// hello
	// nothing more
}

func ExampleNewTicker() {
	ticker := wheel.NewTicker(10 * time.Millisecond)
	defer ticker.Stop()

	for i := range 2 {
		<-ticker.C
		fmt.Println("tick", i+1)
	}
	// Output:
	// tick 1
	// tick 2
}

func ExampleWithDeadlineCause() {
	deadline := time.Now().Add(10 * time.Millisecond)
	ctx, cancel := wheel.WithDeadlineCause(context.Background(), deadline, errors.New("the lease ran out"))
	defer cancel()

	<-ctx.Done()
	fmt.Println(context.Cause(ctx))
	// Output: the lease ran out
}

func ExampleTimer_Deadline() {
	timer := wheel.AfterFunc(time.Hour, func() {})
	defer timer.Stop()

	if deadline, pending := timer.Deadline(); pending {
		fmt.Println(time.Until(deadline).Round(time.Hour), "to go")
	}
	// Output: 1h0m0s to go
}

// At shutdown, the work that was put off is done at once.
func ExampleWheel_Drain() {
	w := wheel.New()
	w.AfterFunc(time.Hour, func() { fmt.Println("save the index") })
	w.AfterFunc(time.Minute, func() { fmt.Println("flush the log") })

	for _, task := range w.Drain() {
		task.Expire()
	}
	// Output:
	// flush the log
	// save the index
}
