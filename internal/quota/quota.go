// Package quota measures clients' produce and fetch bytes against their quotas,
// and says how long each must wait. It runs no timer: the caller does the
// waiting. It may import meta.
package quota

import (
	"hash/maphash"
	"maps"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/internal/meta"
)

const (
	// maxAccounts bounds the memory of one direction. While that many are in
	// debt, newcomers share one account for each rate.
	maxAccounts = 50_000
	// maxThrottle is the most that throttle_time_ms can say.
	maxThrottle = math.MaxInt32 * time.Millisecond
)

// A Limiter enforces one node's byte-rate quotas. It is safe for concurrent use.
//
// Each account is a leaky bucket: bytes add to its debt, which drains at the
// quota's rate. A client waits until its debt is down to one burst.
type Limiter struct {
	produce, fetch meter
}

// New returns a Limiter with no quotas. As with Kafka's sampled rate, a rested
// client may at once use all but one of its windows.
func New(window time.Duration, windows int) *Limiter {
	l := &Limiter{}
	for _, m := range []*meter{&l.produce, &l.fetch} {
		m.burstSeconds = window.Seconds() * float64(max(windows-1, 1))
		m.seed, m.born = maphash.MakeSeed(), time.Now()
	}
	return l
}

// Update replaces all quotas.
func (l *Limiter) Update(quotas []meta.Quota) {
	l.produce.update(newRates(quotas, "producer_byte_rate"))
	l.fetch.update(newRates(quotas, "consumer_byte_rate"))
}

// Produced records bytes that a client sent, and returns how long it must wait.
func (l *Limiter) Produced(user, clientID string, bytes int) time.Duration {
	return l.produce.record(user, clientID, bytes)
}

// Fetched records bytes that a client is sent, and returns how long it must wait.
func (l *Limiter) Fetched(user, clientID string, bytes int) time.Duration {
	return l.fetch.record(user, clientID, bytes)
}

// FetchLimit returns the most bytes that one fetch of this client should
// return: one burst, or math.MaxInt32 if it has no quota.
func (l *Limiter) FetchLimit(user, clientID string) int {
	if _, rate := l.fetch.rates.Load().match(user, clientID); rate > 0 {
		return int(min(rate*l.fetch.burstSeconds, math.MaxInt32))
	}
	return math.MaxInt32
}

// A meter keeps the accounts of one direction.
type meter struct {
	burstSeconds float64
	seed         maphash.Seed
	born         time.Time
	rates        atomic.Pointer[rates] // nil when there is no quota

	mu sync.Mutex
	// Keys are hashes, so that a long client id costs no more than a short one.
	accounts  map[uint64]account
	nextSweep time.Duration
}

type account struct {
	debtBytes float64
	rate      float64
	at        time.Duration // since the meter was born
}

func (a account) debtAt(now time.Duration) float64 {
	return max(a.debtBytes-a.rate*(now-a.at).Seconds(), 0)
}

func (m *meter) update(r *rates) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.rates.Store(r); r == nil {
		m.accounts = nil
	}
}

func (m *meter) record(user, clientID string, bytes int) time.Duration {
	payer, rate := m.rates.Load().match(user, clientID)
	if rate == 0 {
		return 0
	}
	key := maphash.Comparable(m.seed, payer)

	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Since(m.born)
	a, known := m.accounts[key]
	if !known && !m.makeRoom(now) {
		key = maphash.Comparable(m.seed, rate)
		a = m.accounts[key]
	}
	debt := a.debtAt(now)
	if a.rate != rate {
		// A new quota lifts the wait that the old one imposed.
		debt = min(debt, a.rate*m.burstSeconds)
	}
	debt += float64(bytes)
	m.accounts[key] = account{debtBytes: debt, rate: rate, at: now}

	waitSeconds := min(max(debt/rate-m.burstSeconds, 0), maxThrottle.Seconds())
	return time.Duration(math.Round(waitSeconds*1000)) * time.Millisecond
}

// makeRoom reports whether another account fits, after dropping those that owe
// nothing if need be. It looks for them at most once a second.
func (m *meter) makeRoom(now time.Duration) bool {
	if m.accounts == nil {
		m.accounts = map[uint64]account{}
	}
	if len(m.accounts) >= maxAccounts && now >= m.nextSweep {
		m.nextSweep = now + time.Second
		maps.DeleteFunc(m.accounts, func(_ uint64, a account) bool { return a.debtAt(now) == 0 })
	}
	return len(m.accounts) < maxAccounts
}
