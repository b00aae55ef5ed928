package group

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pawlmq/pawl/internal/coordinator"
)

var runs = flag.Int("runs", 150, "how many random runs to make")

// check returns the first invariant that does not hold.
func (s *script) check() error {
	memberBytes, waiting, timers := 0, 0, 0
	armed := func(t *coordinator.Timer) bool {
		_, ok := s.timers[t]
		if ok {
			timers++
		}
		return ok
	}
	if armed(&s.machine.sweep) != s.machine.sweeping || len(s.machine.groups) > 0 && !s.machine.sweeping {
		return errors.New("nothing would expire the offsets")
	}
	for _, g := range s.machine.groups {
		c := g.membership
		joining, unsynced, static, supporters := 0, 0, 0, map[string]int{}
		for _, mb := range c.pendingMembers {
			memberBytes += sizeBytes("", nil)
			if !armed(&mb.session) {
				return fmt.Errorf("the pending member %s would never time out", mb.id)
			}
		}
		for id, mb := range c.members {
			memberBytes += sizeBytes(mb.clientID, mb.protocols) + len(mb.assignment)
			joining, unsynced, waiting = joining+count(mb.join != nil), unsynced+count(mb.pendingSync), waiting+count(mb.sync != nil)
			static += count(mb.instanceID != nil && c.static[*mb.instanceID] == mb)
			for _, p := range mb.protocols {
				supporters[p.Name]++
			}
			if !armed(&mb.session) && mb.join == nil && mb.sync == nil || id != mb.id {
				return fmt.Errorf("%s would never time out", id)
			}
			if mb.join != nil && c.state != Preparing || mb.sync != nil && c.state != Completing {
				return fmt.Errorf("%s waits in vain while %s", id, c.state)
			}
		}
		waiting += joining
		switch settled := c.state == Stable || c.state == Completing; {
		case joining != c.joining || unsynced != c.unsynced || static != len(c.static) || !maps.Equal(supporters, c.supporters):
			return errors.New("a count of members is wrong")
		case armed(&c.deadline) != (c.state == Preparing || unsynced > 0):
			return fmt.Errorf("the deadline is wrong for a group that is %s", c.state)
		case c.state == Empty && len(c.members) > 0:
			return errors.New("an empty group has members")
		case settled && (c.leader == nil || c.members[c.leader.id] != c.leader || supporters[c.protocol] != len(c.members)):
			return errors.New("the generation lacks a leader or a common protocol")
		}
	}
	switch {
	case countOffsetBytes(s.machine) != s.machine.offsetBytes:
		return fmt.Errorf("offsets take %d bytes, but %d are counted", countOffsetBytes(s.machine), s.machine.offsetBytes)
	case memberBytes != s.machine.memberBytes:
		return fmt.Errorf("members take %d bytes, but %d are counted", memberBytes, s.machine.memberBytes)
	case waiting+len(s.whenDurable) < s.unanswered || s.unanswered < waiting:
		return fmt.Errorf("%d requests are unanswered, but %d are held", s.unanswered, waiting)
	case timers != len(s.timers):
		return errors.New("a timer has outlived its owner")
	case s.undurable:
		return errors.New("an assignment was handed out before it was durable")
	}
	return errors.Join(sameState(s.machine, replayed(s.fakeHost, s.batches)),
		sameState(s.machine, replayed(s.fakeHost, compacted(s.batches))))
}

func countOffsetBytes(m *machine) (bytes int) {
	for _, g := range m.groups {
		for _, table := range append(slices.Collect(maps.Values(g.pending)), g.offsets) {
			for p, s := range table {
				bytes += offsetBytes(p, s.metadata)
			}
		}
	}
	return bytes
}

func count(b bool) int {
	if b {
		return 1
	}
	return 0
}

// sameState holds that a machine loaded from the log has all the offsets of the
// live one, and the members of each group that is not amid a rebalance.
func sameState(live, loaded *machine) error {
	for id := range loaded.groups {
		if live.groups[id] == nil {
			return fmt.Errorf("group %s has come back", id)
		}
	}
	same := func(a, b offsetTable) bool {
		return maps.EqualFunc(a, b, func(x, y offsetRecord) bool { x.order = y.order; return x == y })
	}
	for id, g := range live.groups {
		other := loaded.ensure(id)
		if !same(g.offsets, other.offsets) || !maps.EqualFunc(g.pending, other.pending, same) {
			return fmt.Errorf("%s has offsets %v and %v, but its log has %v and %v", id, g.offsets, g.pending, other.offsets, other.pending)
		}
		if c := g.membership; c.state == Stable || c.state == Empty {
			if string(c.record().AppendTo(nil)) != string(other.membership.record().AppendTo(nil)) || c.state != other.membership.state {
				return fmt.Errorf("%s is %+v, but its log has %+v", id, c.record(), other.membership.record())
			}
		}
	}
	return nil
}

// In a template, one of the choices between braces is taken.
var (
	choices   = regexp.MustCompile(`\{[^}]*\}`)
	templates = []string{
		"join {A|B|C} {|anew} {|two-steps} {|||protocols=sticky,range|protocols=sticky|type=connect|topics=u|rebalance=0s}",
		"join {A|B|C}",
		"join {S instance=s|T instance=s|U instance=u} {|anew} {|may-skip} {||protocols=sticky,range|session=1m}",
		"join {A|B|C|S|U}",
		"sync {A|B|C|S|T|U} A=a B=b S=s",
		"sync {A|B|C|S|T|U} A=x C=c U=u",
		"sync {A|B|C|S|T|U}",
		"{heartbeat|leave} {A|B|C|S|T|U}",
		"commit {A|B|S|X|X group=h|Y group=g} {t|u}:{0|1}={1|2|3|4|5|6} {||txn=1|txn=2|retention=1m}",
		"end {1|2} {commit|commit|abort}",
		"wait {1s|3s|9s|30s|11m|2h}",
		"{delete|delete group=h|delete-offsets t:0 u:1|remake-topic u|remake-topic u unheard|fetch stable}",
		"{disk full|disk slow|disk ok|disk ok|disk ok|crash|crash compact|set members=2|set delay=3s|set}",
	}
)

func TestRandomRunsKeepTheInvariantsAndLeaveNothingBehind(t *testing.T) {
	states := map[State]int{}
	for seed := range uint64(*runs) {
		random, s := rand.New(rand.NewPCG(seed, 0)), newScript()
		var transcript []string
		step := func(line string) {
			transcript = append(transcript, strings.Join(append([]string{line}, s.run(line)...), "\n    "))
			if err := s.check(); err != nil {
				t.Fatalf("seed %d: %v, after\n%s", seed, err, strings.Join(transcript, "\n"))
			}
			d, _ := s.machine.describe("g")
			states[d.State]++
		}
		for range 150 {
			step(choices.ReplaceAllStringFunc(templates[random.IntN(len(templates))], func(braces string) string {
				all := strings.Split(strings.Trim(braces, "{}"), "|")
				return all[random.IntN(len(all))]
			}))
		}
		for _, line := range []string{"disk ok", "end 1 commit", "end 2 abort", "wait 3h"} {
			step(line)
		}
		if len(s.machine.groups)+len(s.machine.inTxn)+len(s.timers)+s.unanswered > 0 {
			t.Fatalf("seed %d: something is left after\n%s", seed, strings.Join(transcript, "\n"))
		}
	}
	for _, state := range []State{Empty, Preparing, Completing, Stable, Dead} {
		if states[state] < *runs {
			t.Errorf("the runs were only %d steps in state %s", states[state], state)
		}
	}
}
