// Package invariant checks what the code relies on being true. It imports nothing of Pawl.
//
// A broken invariant is a bug. In Pawl's own tests it panics, so that the test or the
// simulation fails at the cause. A running node logs it once and carries on, since a bug
// in one partition should not take all the others down.
package invariant

import (
	"log/slog"
	"runtime/debug"
	"strings"
	"sync"
)

// Thorough is true in Pawl's own tests, and guards the checks that cost too much for a
// running node.
var Thorough = inOwnTest()

// inOwnTest does without package testing, which a program that embeds the broker must not link.
func inOwnTest() bool {
	build, ok := debug.ReadBuildInfo()
	return ok && strings.HasPrefix(build.Path, "github.com/pawlmq/pawl/") && strings.HasSuffix(build.Path, ".test")
}

var reported sync.Map // of the rules that have been logged

// Check reports the rule, such as "the high watermark never goes back", unless it holds.
func Check(holds bool, rule string) {
	if !holds {
		broken(rule)
	}
}

func broken(rule string) {
	if Thorough {
		panic("an invariant is broken: " + rule)
	}
	if _, known := reported.LoadOrStore(rule, true); !known {
		slog.Error("an invariant is broken, which is a bug in Pawl", "rule", rule, "stack", string(debug.Stack()))
	}
}
