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

// overAYear returns records that are due at random in the year that starts in an hour.
func (c *client) overAYear(withIDs bool) func() *kgo.Record {
	first := time.Now().Add(time.Hour)
	return func() *kgo.Record { return c.scheduled(first.Add(rand.N(365*24*time.Hour)), withIDs) }
}

// A throughput is the outcome of one turn, in records a second.
type throughput struct {
	acknowledged, indexed float64
	cpu                   time.Duration // the broker's, for each record
}

// rate takes the best of three turns for each, every one on a new broker.
func (b *bench) rate() error {
	kinds := []string{"Plain produce", "Scheduling", "Scheduling, each with an id"}
	best := make([]throughput, len(kinds))
	for turn := range 3 * len(kinds) {
		kind := turn % len(kinds)
		err := b.withBroker(true, func(p *broker) error {
			got, err := p.throughput(b.count(2_000_000), kind > 0, kind > 1)
			if got.indexed > best[kind].indexed {
				best[kind] = got
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	plain := best[0].acknowledged
	b.report(kinds[0], "", true, "%.0f thousand a second; %d ns of the broker's CPU each", plain/1000, best[0].cpu.Nanoseconds())
	for kind, got := range best[1:] {
		b.report(kinds[kind+1], "half of plain", got.acknowledged >= plain/2,
			"%.0f thousand a second, %.2f of plain (%.2f counted until all are indexed); %d ns each",
			got.acknowledged/1000, got.acknowledged/plain, got.indexed/plain, got.cpu.Nanoseconds())
	}
	return nil
}

func (p *broker) throughput(count int, scheduled, withIDs bool) (got throughput, err error) {
	from := int64(noReading)
	if scheduled {
		from = 0
	}
	err = p.withClient("t", from, func(c *client) error {
		next, settle := c.plain, c.flush
		if scheduled {
			next, settle = c.overAYear(withIDs), c.probe
		}
		if err := errors.Join(c.send(1, next), settle()); err != nil {
			return err
		}
		elapsed, cpu, err := p.timed(func() error {
			start := time.Now()
			err := c.send(count, next)
			got.acknowledged = float64(count) / time.Since(start).Seconds()
			return errors.Join(err, settle())
		})
		got.indexed, got.cpu = float64(count)/elapsed.Seconds(), cpu/time.Duration(count)
		return err
	})
	return got, err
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
		small = resident
		if err == nil {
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
	if err := p.withClient("t", 0, func(c *client) error {
		return errors.Join(c.send(count, c.overAYear(true)), c.probe())
	}); err != nil {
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
