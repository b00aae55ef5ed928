package workload

import (
	"context"
	"time"

	"github.com/jellydator/ttlcache/v3"
	"github.com/maypok86/otter/v2"

	"github.com/pawlmq/pawl/wheel"
)

// The contenders in this file are maps whose entries expire. A timer's number is its key, and its callback is
// its value. As with go-zero's wheel, starting a timer that is pending sets its key again.

type pawlMap struct {
	wheel   *wheel.Wheel
	entries *wheel.Map[int, func()]
}

func newPawlMap() pawlMap {
	w := wheel.New()
	return pawlMap{w, wheel.NewMap(w, func(_ int, f func()) { f() })}
}

func (p pawlMap) start(i int, d time.Duration, f func()) { p.entries.Set(i, f, d) }
func (p pawlMap) stop(i int)                             { p.entries.Delete(i) }
func (p pawlMap) reset(i int, d time.Duration)           { p.entries.Touch(i, d) }
func (p pawlMap) close()                                 { p.wheel.Close() }

// An otterValue carries its own lifetime, since otter's Set takes none.
type otterValue struct {
	ttl time.Duration
	f   func()
}

type otterCache struct{ entries *otter.Cache[int, otterValue] }

// newOtterCache has no limit on size, which spares otter its eviction policy, and
// uses the cheaper of the two hooks, which starts no goroutine.
func newOtterCache() (otterCache, error) {
	entries, err := otter.New(&otter.Options[int, otterValue]{
		ExpiryCalculator: otter.ExpiryWritingFunc(func(e otter.Entry[int, otterValue]) time.Duration { return e.Value.ttl }),
		OnAtomicDeletion: func(e otter.DeletionEvent[int, otterValue]) {
			if e.Cause == otter.CauseExpiration {
				e.Value.f()
			}
		},
	})
	return otterCache{entries}, err
}

func (o otterCache) start(i int, d time.Duration, f func()) { o.entries.Set(i, otterValue{d, f}) }
func (o otterCache) stop(i int)                             { o.entries.Invalidate(i) }
func (o otterCache) reset(i int, d time.Duration)           { o.entries.SetExpiresAfter(i, d) }
func (o otterCache) close()                                 { o.entries.StopAllGoroutines() }

type ttlCache struct{ entries *ttlcache.Cache[int, func()] }

func newTTLCache() ttlCache {
	entries := ttlcache.New(ttlcache.WithDisableTouchOnHit[int, func()]())
	entries.OnEviction(func(_ context.Context, reason ttlcache.EvictionReason, item *ttlcache.Item[int, func()]) {
		if reason == ttlcache.EvictionReasonExpired {
			item.Value()()
		}
	})
	go entries.Start()
	return ttlCache{entries}
}

func (c ttlCache) start(i int, d time.Duration, f func()) { c.entries.Set(i, f, d) }
func (c ttlCache) stop(i int)                             { c.entries.Delete(i) }
func (c ttlCache) reset(i int, d time.Duration)           { c.entries.Set(i, c.entries.Get(i).Value(), d) }
func (c ttlCache) close()                                 { c.entries.Stop() }

// setKeys sets random keys that are present, each to a new lifetime.
func setKeys(f *fixture) (Figures, error) {
	f.fill()
	return loop(func(_, from, to int) func() {
		t, stray, seed := f.timers, f.stray, freshRandom()
		return func() {
			r := seed
			for range batch {
				t.start(from+r.below(to-from), 10*time.Minute, stray)
			}
			seed = r
		}
	}).costs(f.Job), nil
}
