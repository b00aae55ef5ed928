package cli

import (
	"fmt"
	"io"
	"sync"
	"time"
)

const (
	progressInterval = 500 * time.Millisecond
	clearLine        = "\r\x1b[K"
)

// startProgress keeps a line of stderr up to date, if that is a terminal, until
// stop clears it. Quick work shows nothing. describe is called on another goroutine.
func startProgress(stderr io.Writer, describe func() string) (stop func()) {
	if !isTerminal(stderr) {
		return func() {}
	}
	var shown bool
	end := repeat(progressInterval, func() {
		shown = true
		fmt.Fprint(stderr, clearLine, escape(describe()))
	})
	return sync.OnceFunc(func() {
		end()
		if shown {
			fmt.Fprint(stderr, clearLine)
		}
	})
}

// repeat calls f at each interval until stop, which waits for a running call.
func repeat(interval time.Duration, f func()) (stop func()) {
	var running sync.WaitGroup
	done := make(chan struct{})
	running.Go(func() {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				f()
			case <-done:
				return
			}
		}
	})
	return func() {
		close(done)
		running.Wait()
	}
}
