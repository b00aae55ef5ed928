package wheel_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/pawlmq/pawl/wheel"
)

type key int

// A contextMaker has the functions of a wheel, or those of the context package.
type contextMaker struct {
	timeout       func(context.Context, time.Duration) (context.Context, context.CancelFunc)
	deadline      func(context.Context, time.Time) (context.Context, context.CancelFunc)
	timeoutCause  func(context.Context, time.Duration, error) (context.Context, context.CancelFunc)
	deadlineCause func(context.Context, time.Time, error) (context.Context, context.CancelFunc)
}

var stdMaker = contextMaker{context.WithTimeout, context.WithDeadline, context.WithTimeoutCause, context.WithDeadlineCause}

// A family is a tree of contexts, each with the way to cancel it.
type family struct {
	maker   contextMaker
	members []context.Context
	cancels []func(cause error)
}

func (f *family) derive(kind, parent int, d time.Duration) {
	ctx, stop := f.members[parent], context.CancelFunc(func() {})
	cancel := func(error) { stop() }
	cause := fmt.Errorf("context %d expired", len(f.members))
	switch kind {
	case 0:
		ctx = context.WithValue(ctx, key(parent%3), len(f.members))
	case 1:
		ctx, cancel = context.WithCancelCause(ctx)
	case 2:
		ctx = context.WithoutCancel(ctx)
	case 3:
		ctx, stop = stdMaker.timeout(ctx, d)
	case 4:
		ctx, stop = f.maker.timeout(ctx, d)
	case 5:
		ctx, stop = f.maker.deadline(ctx, time.Now().Add(d).Round(0))
	case 6:
		ctx, stop = f.maker.timeoutCause(ctx, d, cause)
	case 7:
		ctx, stop = f.maker.deadlineCause(ctx, time.Now().Add(d), cause)
	}
	f.members, f.cancels = append(f.members, ctx), append(f.cancels, cancel)
}

func isDone(ctx context.Context) bool {
	select {
	case <-ctx.Done():
		return true
	default:
		return false
	}
}

func describe(ctx context.Context, askDone bool) string {
	deadline, ok := ctx.Deadline()
	return fmt.Sprint(askDone && isDone(ctx), context.Cause(ctx), ctx.Err(), deadline, ok,
		ctx.Value(key(0)), ctx.Value(key(1)), ctx.Value(key(2)))
}

func TestContextsAnswerAsTheContextPackageDoes(t *testing.T) {
	for seed := range uint64(300) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			inBubble(t, func(t *testing.T, w *wheel.Wheel) { compareContexts(t, rand.New(rand.NewPCG(seed, 4)), w) })
		})
	}
}

func compareContexts(t *testing.T, r *rand.Rand, w *wheel.Wheel) {
	ours := &family{
		contextMaker{w.WithTimeout, w.WithDeadline, w.WithTimeoutCause, w.WithDeadlineCause},
		[]context.Context{context.Background()}, []func(error){func(error) {}},
	}
	std := &family{stdMaker, []context.Context{context.Background()}, []func(error){func(error) {}}}
	compare := func(i int, askDone bool) {
		if got, want := describe(ours.members[i], askDone), describe(std.members[i], askDone); got != want {
			t.Fatalf("context %d (%v) says\n%s, want\n%s", i, ours.members[i], got, want)
		}
	}
	for step := range 100 {
		i := r.IntN(len(std.members))
		switch op := r.IntN(200); {
		case op == 0:
			w.Close()
		case op < 90:
			kind, d := r.IntN(8), time.Duration(r.IntN(100)-2)*ms
			if inherited, _ := std.members[i].Deadline(); inherited.Equal(time.Now().Add(d)) {
				d += ms // in a tie, either timer may give the cause
			}
			ours.derive(kind, i, d)
			std.derive(kind, i, d)
		case op < 110:
			cause := fmt.Errorf("cause %d", step)
			ours.cancels[i](cause)
			std.cancels[i](cause)
		case op < 130:
			pass(time.Duration(r.IntN(10)) * ms)
		default:
			compare(i, r.IntN(2) == 0)
		}
	}
	pass(time.Second)
	for i := range std.members {
		compare(i, true)
	}
	wantLen(t, w, 0)
}

func TestDerivedContextsCostNoGoroutineAndEndWithTheirParent(t *testing.T) {
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		ctx, cancel := w.WithTimeout(context.Background(), time.Hour)
		before := runtime.NumGoroutine()
		var children []context.Context
		for range 100 {
			for _, parent := range []context.Context{ctx, context.WithValue(ctx, key(0), 0)} {
				child, cancel := context.WithCancel(parent)
				t.Cleanup(cancel)
				children = append(children, child)
			}
		}
		if added := runtime.NumGoroutine() - before; added >= 100 {
			t.Errorf("%d contexts started %d goroutines", len(children), added)
		}
		cancel()
		for _, child := range children {
			if !isDone(child) {
				t.Fatal("a derived context was still live when cancel returned")
			}
		}
		wantLen(t, w, 0)
	})
}

func TestContextAndItsChildrenHaveEndedWhenTheParentsCancelReturns(t *testing.T) {
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		cause := errors.New("shutting down")
		parent, cancelParent := context.WithCancelCause(t.Context())
		polled, cancel := w.WithTimeout(parent, time.Hour)
		defer cancel()
		awaited, cancel := w.WithTimeout(parent, time.Hour)
		defer cancel()
		done := awaited.Done()
		child, cancelChild := context.WithCancel(context.WithValue(awaited, key(0), 0))

		cancelParent(cause)
		select {
		case <-done:
		default:
			t.Error("a Done channel was still open when the parent's cancel returned")
		}
		cancelChild() // too late to be the cause
		for _, ctx := range []context.Context{child, awaited, polled} {
			if got := context.Cause(ctx); !errors.Is(got, cause) || !isDone(ctx) {
				t.Errorf("Cause of %v = %v right after the parent ended", ctx, got)
			}
		}
		wantLen(t, w, 0)
	})
}

func TestContextsEndOnTimeAfterClose(t *testing.T) {
	inBubble(t, func(t *testing.T, w *wheel.Wheel) {
		r := newRecorder()
		watch := func(d time.Duration) {
			ctx, cancel := w.WithTimeout(context.Background(), d)
			t.Cleanup(cancel)
			context.AfterFunc(ctx, func() {
				if errors.Is(ctx.Err(), context.DeadlineExceeded) {
					r.Expire()
				}
			})
		}
		watch(time.Second)
		watch(never)
		w.Close()
		watch(time.Minute)
		pass(time.Hour)
		r.want(t, time.Second, time.Minute)
	})
}

func TestContextPrintsItsLineage(t *testing.T) {
	ctx, cancel := wheel.WithTimeout(context.TODO(), time.Hour)
	defer cancel()
	if got := fmt.Sprint(ctx); !strings.HasPrefix(got, "context.TODO.WithDeadline(") {
		t.Errorf("printed as %s", got)
	}
}
