package wheel

import (
	"fmt"
	"slices"
	"time"
)

const maxSlots = 1 << 20

// defaultSlots has a wide first level. The timeouts that do fire are mostly short, and
// moving a timer down a level is a quarter of what its life costs.
var defaultSlots = []int{1024, 256}

// An Option configures [New] or [NewQueue]. The functions that make options
// panic on a senseless value, with a message that names it.
type Option func(*config)

type config struct {
	tick  time.Duration
	slots []int
	slack time.Duration
	late  func(time.Duration)
}

func newConfig(opts []Option) config {
	c := config{tick: time.Millisecond, slots: defaultSlots}
	for _, opt := range opts {
		opt(&c)
	}
	return c
}

// Tick sets the resolution: deadlines round up to a multiple of d, which must
// be positive. The default is one millisecond.
func Tick(d time.Duration) Option {
	if d <= 0 {
		panic(fmt.Sprintf("wheel: Tick(%v): the tick must be positive", d))
	}
	return func(c *config) { c.tick = d }
}

// Slots sets the number of slots in each level, lowest level first; the last
// number repeats. Each must be from 2 to 1,048,576. The default is 1024, 256.
func Slots(n ...int) Option {
	if len(n) == 0 {
		panic("wheel: Slots(): give the number of slots of at least one level")
	}
	for i, count := range n {
		if count < 2 || count > maxSlots {
			panic(fmt.Sprintf("wheel: Slots: level %d needs 2 to %d slots, not %d", i+1, maxSlots, count))
		}
	}
	n = slices.Clone(n)
	return func(c *config) { c.slots = n }
}

// Slack lets timers fire up to d later than they otherwise would, and never
// earlier. In exchange, starting or resetting a timer does not read the clock:
// timers get their deadlines in batches, at most d afterwards. The default is zero.
// A [Queue] has no clock, and ignores this option.
func Slack(d time.Duration) Option {
	if d < 0 {
		panic(fmt.Sprintf("wheel: Slack(%v): the slack must not be negative", d))
	}
	return func(c *config) { c.slack = d }
}

// Lateness makes the wheel call f just before each callback, on the callback's goroutine, with how long after
// its deadline the callback starts. That costs one reading of the clock for each timer that fires. Timers
// with a delay of zero or less are left out. A [Queue] ignores this option.
func Lateness(f func(time.Duration)) Option {
	return func(c *config) { c.late = f }
}
