// Package quota measures what clients use against their quotas: bytes produced and
// fetched, partitions created and deleted, and new connections. It says how long
// each must wait, and runs no timer: the caller does the waiting. It may import meta.
package quota

import (
	"hash/maphash"
	"maps"
	"math"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

const (
	// maxAccounts bounds the memory of one kind of quota. While that many are in
	// debt, further clients share one account for each rate.
	maxAccounts = 50_000
	// maxThrottle is the most that throttle_time_ms can say.
	maxThrottle = math.MaxInt32 * time.Millisecond
)

// A Limiter enforces one node's quotas. It is safe for concurrent use.
//
// Each account is a leaky bucket: what a client uses adds to its debt, which drains
// at the quota's rate. A client waits until its debt is down to one burst.
type Limiter struct {
	produce, fetch, mutations meter
	// New connections are counted for each address, and for the whole node.
	addresses, accepts meter
}

// New returns a Limiter with no quotas. As with Kafka's sampled rate, an idle
// client may use the quota of all but one of its windows in one burst.
func New(window time.Duration, windows int) *Limiter {
	l := &Limiter{}
	for _, m := range []*meter{&l.produce, &l.fetch, &l.mutations, &l.addresses, &l.accepts} {
		m.burstSeconds = window.Seconds() * float64(max(windows-1, 1))
		m.seed, m.created = maphash.MakeSeed(), time.Now()
	}
	return l
}

// Update replaces all quotas.
func (l *Limiter) Update(quotas []meta.Quota) {
	l.produce.update(newRates(quotas, "producer_byte_rate", clientOf))
	l.fetch.update(newRates(quotas, "consumer_byte_rate", clientOf))
	l.mutations.update(newRates(quotas, "controller_mutation_rate", clientOf))
	l.addresses.update(newRates(quotas, "connection_creation_rate", addressOf))
}

// LimitAccepts sets how many connections a second the node accepts from all clients.
func (l *Limiter) LimitAccepts(rate int) {
	l.accepts.update(&rates{{part{scope: ignored}, part{scope: ignored}}: float64(rate)})
}

// Accepted records a new connection, and returns how long it must wait to be served.
func (l *Limiter) Accepted() time.Duration { return l.accepts.record("", "", 1) }

// MayConnect records a new connection of an address, unless the address is over its
// quota. Connections that are refused do not count, as in Kafka.
func (l *Limiter) MayConnect(address netip.Addr) bool {
	name := address.String()
	if l.addresses.record(name, "", 0) > 0 {
		return false
	}
	l.addresses.record(name, "", 1)
	return true
}

// Mutated records partitions that a client created or deleted, and returns how long
// it must wait.
func (l *Limiter) Mutated(user, clientID string, partitions int) time.Duration {
	return l.mutations.record(user, clientID, partitions)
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

// A meter keeps the accounts of one kind of quota.
type meter struct {
	burstSeconds float64
	seed         maphash.Seed
	created      time.Time
	rates        atomic.Pointer[rates] // nil when there is no quota

	mu sync.Mutex
	// Keys are hashes, so that a long client id costs no more than a short one.
	accounts  map[uint64]account
	nextSweep time.Duration
}

type account struct {
	debt float64
	rate float64
	at   time.Duration // since the meter was created
}

func (a account) debtAt(now time.Duration) float64 {
	return max(a.debt-a.rate*(now-a.at).Seconds(), 0)
}

func (m *meter) update(r *rates) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.rates.Store(r)
	if r == nil {
		m.accounts = nil
	}
}

func (m *meter) record(user, clientID string, amount int) time.Duration {
	charged, rate := m.rates.Load().match(user, clientID)
	if rate == 0 {
		return 0
	}
	key := maphash.Comparable(m.seed, charged)

	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Since(m.created)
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
	debt += float64(amount)
	m.accounts[key] = account{debt: debt, rate: rate, at: now}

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
