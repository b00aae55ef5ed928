package apps

import (
	"flag"
	"fmt"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/pawlmq/pawl/compat/internal/pawl"
)

// patience turns a hang into a failure. No test depends on its length.
var patience = flag.Duration("patience", 3*time.Minute, "how long to wait for any one thing")

// built is where the drivers are compiled to.
var built string

func TestMain(m *testing.M) {
	var err error
	if built, err = os.MkdirTemp("", "pawl-apps-"); err == nil {
		pawl.Main(m)
		err = os.RemoveAll(built)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// await polls until check returns nil. After a timeout it fails the test with check's last error.
func await(t *testing.T, check func() error) {
	t.Helper()
	ticker := time.NewTicker(50 * time.Millisecond)
	defer ticker.Stop()
	deadline := time.Now().Add(*patience)
	for err := check(); err != nil; err = check() {
		if now := <-ticker.C; now.After(deadline) {
			t.Fatalf("after %s: %v", *patience, err)
		}
	}
}

// runTogether runs subtests at the same time, however few the cores: they
// mostly wait for clients' timers.
func runTogether(t *testing.T, tests map[string]func(*testing.T)) {
	var wg sync.WaitGroup
	for name, test := range tests {
		wg.Go(func() { t.Run(name, test) })
	}
	wg.Wait()
}

// wantSame shows the first difference between two lists.
func wantSame[T comparable](t *testing.T, what string, got, want []T) {
	t.Helper()
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			t.Fatalf("%s: item %d of %d is %+v, want %+v of %d", what, i, len(got), got[i], want[i], len(want))
		}
	}
	if len(got) != len(want) {
		t.Fatalf("%s: %d items, want %d", what, len(got), len(want))
	}
}
