package simulation

import (
	"runtime"
	"strings"
	"time"
)

// watch panics, rather than let the test hang, if a bubble's clock has stopped for
// good: a goroutine waits for a mutex whose holder waits for time to pass. It is
// called outside the bubble, and ends when stop is called.
func watch(what string) (stop func()) {
	done := make(chan struct{})
	go func() {
		for last := ""; ; {
			select {
			case <-done:
				return
			case <-time.After(2 * time.Second):
			}
			all, locked := frozen()
			if locked != "" && locked == last {
				panic("the clock of " + what + " has stopped for:\n\n" + locked + "The whole bubble:\n\n" + all)
			}
			last = locked
		}
	}()
	return func() { close(done) }
}

// frozen returns the bubble's stacks and those that wait for a mutex, unless any can run.
func frozen() (all, locked string) {
	dump := make([]byte, 16<<20)
	for stack := range strings.SplitSeq(string(dump[:runtime.Stack(dump, true)]), "\n\n") {
		switch state, _, _ := strings.Cut(stack, "\n"); {
		case !strings.Contains(state, "synctest bubble"):
			continue
		case strings.Contains(state, "Mutex."):
			locked += stack + "\n\n"
		case !strings.Contains(state, "(durable)"):
			return "", ""
		}
		all += stack + "\n\n"
	}
	return all, locked
}
