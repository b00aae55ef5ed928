package web

import (
	"fmt"
	"io"
	"net/http"
	"runtime/pprof"
	"runtime/trace"
	"time"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
)

const (
	usualRecordingSeconds = 30
	maxRecordingSeconds   = 300
)

// serveProfile stands in for net/http/pprof. Importing that would put the profiles
// on the default mux of every program that embeds a broker, and it serves the
// command line, which may hold secrets.
func serveProfile(w http.ResponseWriter, r *http.Request) {
	switch name := r.PathValue("name"); name {
	case "":
		fmt.Fprintln(w, "profile\ntrace")
		for _, p := range pprof.Profiles() {
			fmt.Fprintln(w, p.Name())
		}
	case "profile":
		record(w, r, pprof.StartCPUProfile, pprof.StopCPUProfile)
	case "trace":
		record(w, r, trace.Start, trace.Stop)
	default:
		profile := pprof.Lookup(name)
		debug, err := wholeNumber(r.URL.Query(), "debug", 0, 2)
		switch {
		case profile == nil:
			http.NotFound(w, r)
		case err != nil:
			http.Error(w, err.Error(), http.StatusBadRequest)
		default:
			_ = profile.WriteTo(w, debug) // the client has gone
		}
	}
}

func record(w http.ResponseWriter, r *http.Request, start func(io.Writer) error, stop func()) {
	seconds, err := wholeNumber(r.URL.Query(), "seconds", usualRecordingSeconds, maxRecordingSeconds)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	length := time.Duration(seconds) * time.Second
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(length + writeTimeout)) // or the client has gone
	if err := start(w); err != nil {
		http.Error(w, err.Error(), http.StatusConflict)
		return
	}
	defer stop()
	worker.Sleep(r.Context(), length)
}
