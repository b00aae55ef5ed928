package quota

import (
	"math"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

func both(entity meta.Entity, rate float64) meta.Quota {
	return meta.Quota{Entity: entity, Limits: map[string]float64{"producer_byte_rate": rate, "consumer_byte_rate": rate}}
}

var everyClient = meta.Entity{"client-id": nil}

// limited runs test on a fake clock, with a burst of ten seconds.
func limited(t *testing.T, quota meta.Quota, test func(*testing.T, *Limiter)) {
	synctest.Test(t, func(t *testing.T) {
		l := New(time.Second, 11)
		l.Update([]meta.Quota{quota})
		test(t, l)
	})
}

func wantWait(t *testing.T, got, want time.Duration) {
	t.Helper()
	if got != want {
		t.Errorf("throttled for %v, want %v", got, want)
	}
}

func TestABurstIsFreeAndTheExcessIsWaitedOff(t *testing.T) {
	limited(t, both(everyClient, 1000), func(t *testing.T, l *Limiter) {
		wantWait(t, l.Produced("u", "c", 10_000), 0)
		wantWait(t, l.Produced("u", "c", 2500), 2500*time.Millisecond)
		wantWait(t, l.Fetched("u", "c", 11_000), time.Second)
		time.Sleep(time.Second)
		wantWait(t, l.Produced("u", "c", 0), 1500*time.Millisecond)
		time.Sleep(time.Hour)
		wantWait(t, l.Produced("u", "c", 10_001), time.Millisecond)
		wantWait(t, l.Produced("u", "", math.MaxInt32)+l.Produced("u", "", math.MaxInt32), 2*maxThrottle-10*time.Second)
	})
}

func TestAClientThatWaitsGetsItsRateAtAnyBatchSize(t *testing.T) {
	for _, batch := range []int{100, 3000, 50_000} {
		limited(t, both(everyClient, 1000), func(t *testing.T, l *Limiter) {
			start := time.Now()
			for sent := 0; sent < 600_000; sent += batch {
				time.Sleep(l.Produced("u", "c", batch))
			}
			wantWait(t, time.Since(start), 590*time.Second)
		})
	}
}

func TestEntitiesApplyInKafkasOrder(t *testing.T) {
	u, c := new("u"), new("c")
	order := []struct {
		entity                     meta.Entity
		acrossUsers, acrossClients bool
	}{
		{entity: meta.Entity{"user": u, "client-id": c}},
		{entity: meta.Entity{"user": u, "client-id": nil}},
		{entity: meta.Entity{"user": u}, acrossClients: true},
		{entity: meta.Entity{"user": nil, "client-id": c}},
		{entity: meta.Entity{"user": nil, "client-id": nil}},
		{entity: meta.Entity{"user": nil}, acrossClients: true},
		{entity: meta.Entity{"client-id": c}, acrossUsers: true},
		{entity: everyClient, acrossUsers: true},
	}
	var quotas []meta.Quota
	for i, o := range order {
		quotas = append(quotas, both(o.entity, float64(i+1)))
	}
	for i, o := range order {
		limited(t, quotas[i], func(t *testing.T, l *Limiter) {
			l.Produced("u", "c", 1000)
			if users, clients := l.Produced("v", "c", 1) > 0, l.Produced("u", "d", 1) > 0; users != o.acrossUsers ||
				clients != o.acrossClients {
				t.Errorf("%s is shared across users: %t; across client ids: %t", o.entity.Key(), users, clients)
			}
			l.Update(quotas[i:])
			if got := l.FetchLimit("u", "c"); got != 10*(i+1) {
				t.Errorf("%s should win, but the limit is %d", o.entity.Key(), got)
			}
		})
	}
}

func TestAQuotaTouchesOnlyItsKeyAndEntity(t *testing.T) {
	quota := meta.Quota{Entity: meta.Entity{"client-id": new("c")}, Limits: map[string]float64{"producer_byte_rate": 1}}
	limited(t, quota, func(t *testing.T, l *Limiter) {
		wantWait(t, l.Produced("u", "c", 11), time.Second)
		wantWait(t, l.Produced("u", "d", 1000), 0)
		wantWait(t, l.Fetched("u", "c", 1000), 0)
		if got := l.FetchLimit("u", "c"); got != math.MaxInt32 {
			t.Errorf("the fetch limit is %d", got)
		}
	})
}

func TestChangingAQuotaLiftsItsWaitAndOthersDoNot(t *testing.T) {
	limited(t, both(everyClient, 1), func(t *testing.T, l *Limiter) {
		l.Produced("u", "c", 1_000_000)
		l.Update([]meta.Quota{both(everyClient, 1), both(meta.Entity{"client-id": new("d")}, 5)})
		wantWait(t, l.Produced("u", "c", 10), 1_000_000*time.Second)
		l.Update([]meta.Quota{both(everyClient, 100)})
		wantWait(t, l.Produced("u", "c", 100), 0)
		l.Update(nil)
		wantWait(t, l.Produced("u", "c", 1_000_000), 0)
	})
}

func TestEndlessClientIDsAreBoundedAndStillThrottled(t *testing.T) {
	limited(t, both(everyClient, 1), func(t *testing.T, l *Limiter) {
		l.Produced("u", "debtor", 1000)
		var last time.Duration
		for i := range maxAccounts + 99 {
			last = l.Produced("u", strconv.Itoa(i), 1)
		}
		wantWait(t, last, 90*time.Second)
		if got := len(l.produce.accounts); got != maxAccounts+1 {
			t.Errorf("%d accounts", got)
		}
		time.Sleep(time.Second)
		wantWait(t, l.Produced("u", "newcomer", 1), 0)
		wantWait(t, l.Produced("u", "debtor", 0), 989*time.Second)
	})
}

func BenchmarkProduced(b *testing.B) {
	for name, quotas := range map[string][]meta.Quota{"none": nil, "default-client": {both(everyClient, 1e15)}} {
		b.Run(name, func(b *testing.B) {
			l := New(time.Second, 11)
			l.Update(quotas)
			b.ReportAllocs()
			for b.Loop() {
				l.Produced("ANONYMOUS", "importer", 1000)
			}
		})
	}
}
