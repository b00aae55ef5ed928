package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

// lateness schedules 10,000 records a second, each 1 to 3 s ahead, while a
// consumer waits for them.
func (b *bench) lateness(fsync bool) error {
	const perSecond = 10_000
	count := int(b.span(15*time.Second).Seconds() * perSecond)
	lates := make([]time.Duration, 0, count)
	return b.withBroker(fsync, func(p *broker) error {
		return p.withClient("t", 0, func(c *client) error {
			if err := c.probe(); err != nil {
				return err
			}
			received := make(chan error, 1)
			go func() { received <- c.receive(count, func(late time.Duration) { lates = append(lates, late) }) }()
			elapsed, cpu, err := p.timed(func() error {
				start := time.Now()
				for i := range count {
					at := start.Add(time.Duration(i) * time.Second / perSecond)
					if i%(perSecond/200) == 0 {
						time.Sleep(time.Until(at))
					}
					c.Produce(c.ctx, c.scheduled(at.Add(time.Second+rand.N(2*time.Second)), false), c.note)
				}
				if err := c.flush(); err != nil {
					return err
				}
				return <-received
			})
			if err != nil {
				return err
			}
			slices.Sort(lates)
			what, target := "Lateness at 10,000 deliveries a second, fsync off", "p99 under 10 ms"
			if fsync {
				what, target = "The same with fsync on", ""
			}
			b.report(what, target, milliseconds(lates, 0.99) < 10, "median %.1f ms, p99 %.1f ms, worst %.0f ms; %.0f%% of a core",
				milliseconds(lates, 0.5), milliseconds(lates, 0.99), milliseconds(lates, 1), 100*cpu.Seconds()/elapsed.Seconds())
			return nil
		})
	})
}

// fill schedules records at random over the year that starts in an hour, and
// returns once they are indexed.
func (c *client) fill(count int, withIDs bool) error {
	first := time.Now().Add(time.Hour)
	if err := c.send(count, func() *kgo.Record { return c.scheduled(first.Add(rand.N(365*24*time.Hour)), withIDs) }); err != nil {
		return err
	}
	return c.probe()
}

// rate takes the best of three turns for each, every one on a new broker.
func (b *bench) rate() error {
	count := b.count(2_000_000)
	kinds := []struct {
		what string
		from int64
		send func(*client, int) error
	}{
		{"Plain produce", noReading, func(c *client, n int) error { return c.send(n, c.plain) }},
		{"Scheduling, until indexed", 0, func(c *client, n int) error { return c.fill(n, false) }},
		{"The same, each with an id", 0, func(c *client, n int) error { return c.fill(n, true) }},
	}
	rates, cpus := make([]float64, len(kinds)), make([]time.Duration, len(kinds))
	for turn := range 3 * len(kinds) {
		i := turn % len(kinds)
		err := b.withBroker(true, func(p *broker) error {
			return p.withClient("t", kinds[i].from, func(c *client) error {
				if err := kinds[i].send(c, 1); err != nil {
					return err
				}
				elapsed, cpu, err := p.timed(func() error { return kinds[i].send(c, count) })
				if rate := float64(count) / elapsed.Seconds(); rate > rates[i] {
					rates[i], cpus[i] = rate, cpu/time.Duration(count)
				}
				return err
			})
		})
		if err != nil {
			return err
		}
	}
	for i, kind := range kinds {
		measured, target := fmt.Sprintf("%.0f thousand a second, at %d ns of the broker's CPU each", rates[i]/1000, cpus[i].Nanoseconds()), ""
		if i > 0 {
			measured, target = fmt.Sprintf("%s; %.2f of plain", measured, rates[i]/rates[0]), "half of plain"
		}
		b.report(kind.what, target, rates[i] >= rates[0]/2, "%s", measured)
	}
	return nil
}

// burst has a million records fall due together, while another client produces.
func (b *bench) burst() error {
	count := b.count(1_000_000)
	return b.withBroker(true, func(p *broker) error {
		return p.withClient("t", 0, func(c *client) error {
			due := time.Now().Add(2*time.Second + b.span(5*time.Second))
			if err := c.send(count, func() *kgo.Record { return c.scheduled(due, true) }); err != nil {
				return err
			} else if time.Now().After(due) {
				return errors.New("the records fell due before all were scheduled: the machine is too busy")
			}
			var last time.Duration
			var waits []time.Duration
			received := make(chan error, 1)
			go func() { received <- c.receive(count, func(late time.Duration) { last = late }) }()
			_, cpu, err := p.timed(func() error {
				return p.withClient("other", noReading, func(other *client) error {
					err := errors.Join(other.send(1, other.plain), b.sleep(time.Until(due)))
					for err == nil && (len(received) == 0 || len(waits) == 0) {
						start := time.Now()
						err = other.send(1, other.plain)
						waits = append(waits, time.Since(start))
						time.Sleep(5 * time.Millisecond)
					}
					return err
				})
			})
			if err != nil {
				return err
			} else if err := <-received; err != nil {
				return err
			}
			slices.Sort(waits)
			b.report(named(count)+" due in one millisecond, with ids", "within 10 s", last < 10*time.Second,
				"all received after %.1f s, and %.1f s of the broker's CPU", last.Seconds(), cpu.Seconds())
			b.report("A produce to another topic meanwhile", "", true, "median %.1f ms, worst %.0f ms", milliseconds(waits, 0.5), milliseconds(waits, 1))
			return nil
		})
	})
}

func named(count int) string {
	if count%1_000_000 == 0 {
		return fmt.Sprint(count/1_000_000, " million")
	}
	return fmt.Sprint(count)
}

// pending fills a broker twice, to a tenth and in full, and restarts the full one.
func (b *bench) pending() error {
	var small float64
	err := b.withBroker(true, func(p *broker) error {
		resident, peak, _, err := p.fillAndRest(b.count(1_000_000))
		if small = resident; err == nil {
			b.report(named(b.count(1_000_000))+" pending over a year, with ids", "", true, "%.0f MB resident (%.0f MB at most)", resident, peak)
		}
		return err
	})
	if err != nil {
		return err
	}
	return b.withBroker(true, func(p *broker) error {
		resident, peak, idle, err := p.fillAndRest(b.count(10_000_000))
		if err != nil {
			return err
		}
		b.report(named(b.count(10_000_000))+" pending", "under 256 MB, and 1.5 times", resident < 256 && resident <= 1.5*small,
			"%.0f MB resident (%.0f MB at most); %.2f times as much", resident, peak, resident/small)
		b.report("While nothing is due", "under 0.1%", idle < 0.001, "%.3f%% of a core", 100*idle)
		took, err := p.restart(1, false)
		if err != nil {
			return err
		}
		b.report("From a start after a clean stop to a new record's delivery", "within 2 s", took < 2*time.Second, "%.2f s", took.Seconds())
		if took, err = p.restart(2, true); err == nil {
			b.report("The same without the index", "", true, "%.1f s", took.Seconds())
		}
		return err
	})
}

// fillAndRest returns the broker's memory after a rest, and its share of a core in
// the last part of that.
func (p *broker) fillAndRest(count int) (resident, peak, idle float64, err error) {
	if err := p.withClient("t", 0, func(c *client) error { return c.fill(count, true) }); err != nil {
		return 0, 0, 0, err
	}
	// The index is merged and saved meanwhile.
	if err := p.sleep(p.span(22 * time.Second)); err != nil {
		return 0, 0, 0, err
	}
	elapsed, cpu, err := p.timed(func() error { return p.sleep(p.span(15 * time.Second)) })
	resident, residentErr := p.megabytes("VmRSS")
	peak, peakErr := p.megabytes("VmHWM")
	return resident, peak, cpu.Seconds() / elapsed.Seconds(), errors.Join(err, residentErr, peakErr)
}

// restart returns the time from starting the process to a probe's delivery.
func (p *broker) restart(targetEnd int64, withoutIndex bool) (took time.Duration, err error) {
	if err = p.stop(); err == nil && withoutIndex {
		err = os.RemoveAll(filepath.Join(p.data, "schedule"))
	}
	start := time.Now()
	if err == nil {
		err = p.start()
	}
	if err == nil {
		err = p.withClient("t", targetEnd, (*client).probe)
	}
	return time.Since(start), err
}
