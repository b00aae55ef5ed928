package partition

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/internal/testkit/transcript"
)

// testdata/README.md lists the commands.
func TestTranscripts(t *testing.T) {
	transcript.Run(t, func(t *testing.T) transcript.Machine {
		s := &script{
			t: t, now: time.Unix(1, 0), cfg: settings.Topic{MinInSyncReplicas: 2}, troubled: map[int32]bool{},
			record:        meta.Partition{Replicas: []int32{1, 2, 3}, Leadership: meta.Leadership{Leader: 1, ISR: []int32{1, 2, 3}}},
			registrations: map[int32]meta.Registration{1: {Epoch: 7}, 2: {Epoch: 7}, 3: {Epoch: 7}},
		}
		return s.run
	})
}

// A script plays the part of package replica on node 1, and of the metadata.
type script struct {
	t             *testing.T
	now           time.Time
	cfg           settings.Topic
	record        meta.Partition
	proposed      *meta.Partition
	registrations map[int32]meta.Registration
	troubled      map[int32]bool
	logs          []*scriptedLog
	output        []string
}

type scriptedLog struct {
	State
	end, synced int64
	lastEpoch   int32
	slowLookup  Lookup
}

// A command's options are its words of the form name=value, or just name.
type command map[string]string

func (c command) has(name string) bool {
	_, ok := c[name]
	return ok
}

func (c command) number(name string, otherwise int64) int64 {
	if !c.has(name) {
		return otherwise
	}
	return number(c[name])
}

func (c command) setNodes(name string, nodes *[]int32) {
	if c.has(name) {
		*nodes = nil
		for _, id := range strings.FieldsFunc(c[name], func(r rune) bool { return r == ',' }) {
			*nodes = append(*nodes, int32(number(id)))
		}
	}
}

func number(text string) int64 {
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		panic(err)
	}
	return n
}

func at(offset int64) commitlog.Position { return commitlog.Position{Offset: offset} }

func (s *script) say(format string, args ...any) {
	s.output = append(s.output, fmt.Sprintf(format, args...))
}

func (s *script) run(line string) []string {
	s.output = nil
	words, c := strings.Fields(line), command{}
	for _, word := range words[1:] {
		name, value, _ := strings.Cut(word, "=")
		c[name] = value
	}
	switch words[0] {
	case "open":
		s.open(c)
	case "record":
		s.editRecord(c)
	case "commit":
		s.record = *s.proposed
		s.editRecord(c)
	case "set":
		s.cfg.MinInSyncReplicas, s.cfg.Compact = int(c.number("min-isr", int64(s.cfg.MinInSyncReplicas))), c.has("compact")
		s.takeInMetadata()
	case "node":
		id := int32(number(words[1]))
		s.registrations[id] = meta.Registration{Epoch: c.number("registration", 7), ShuttingDown: c.has("shutting-down")}
		s.troubled[id] = c.has("troubled")
		s.takeInMetadata()
	case "wait":
		s.wait(words[1])
	case "propose":
		s.propose()
	default:
		s.runOnLog(s.logs[c.number("log", 0)], words, c)
	}
	return s.output
}

func (s *script) runOnLog(l *scriptedLog, words []string, c command) {
	switch words[0] {
	case "append":
		l.end = number(words[1])
		l.synced = c.number("synced", l.end)
		s.advance(l, false)
		s.checkLag(l)
	case "fetch":
		id := int32(number(words[1]))
		s.show(l, l.FollowerFetched(Progress{
			Follower: id, Registration: c.number("registration", s.registrations[id].Epoch),
			LeaderEpoch: int32(c.number("epoch", int64(s.record.LeaderEpoch))),
			Start:       c.number("start", unreported), End: c.number("end", 0),
		}))
		s.advance(l, c.has("slow-lookup"))
	case "finish-lookup":
		s.show(l, l.FinishAdvance(l.slowLookup, at(l.slowLookup.Offset)))
	case "followers":
		s.say("%+v", l.Followers(l.end))
	case "produce":
		s.answer(l.View().CheckAppend(int32(c.number("epoch", -1)), c["acks"] != "1"))
	case "copy":
		err := l.View().CheckFollower(int32(c.number("epoch", int64(s.record.LeaderEpoch))))
		s.answer(err)
		if err == nil && c.has("hw") {
			s.show(l, l.CopyHighWatermark(at(c.number("hw", 0))))
		}
	case "truncate":
		s.truncate(l, number(words[1]), c)
	case "fail":
		s.show(l, l.LogFailed(errors.New("I/O error")))
	case "condemn":
		s.show(l, l.Condemn())
	case "stop-delaying":
		s.show(l, l.StopDelayingElection())
	case "extended":
		s.show(l, l.LogsExtended(int32(c.number("epoch", int64(s.record.LeaderEpoch)))))
	case "retire":
		s.show(l, l.Retire(ErrUnknown))
	default:
		s.t.Fatalf("there is no command %q", words[0])
	}
}

func (s *script) open(c command) {
	l := &scriptedLog{State: New("t-0", 1, true, new(s.cfg)), end: c.number("end", 10), lastEpoch: int32(c.number("last-epoch", 0))}
	l.synced = l.end
	s.logs = append(s.logs, l)
	if c.has("damaged") {
		s.show(l, l.OpenFailed(errors.New("damage"), OpenFailure{TooDamaged: true, DelaysElection: c.has("healable")}))
	} else {
		s.show(l, l.Opened(at(c.number("hw", 5))))
	}
}

func (s *script) editRecord(c command) {
	r := &s.record
	r.Revision++
	r.Leader, r.LeaderEpoch = int32(c.number("leader", int64(r.Leader))), int32(c.number("epoch", int64(r.LeaderEpoch)))
	r.LossEpoch = int32(c.number("loss-epoch", int64(r.LossEpoch)))
	c.setNodes("isr", &r.ISR)
	c.setNodes("elr", &r.ELR)
	c.setNodes("unverified", &r.Unverified)
	s.takeInMetadata()
}

func (s *script) takeInMetadata() {
	for _, l := range s.logs {
		cfg := new(s.cfg)
		switch l.View().TransitionTo(&s.record, cfg, s.registrations[1].Epoch != 0) {
		case Unchanged:
			continue
		case SameRole:
			s.show(l, l.Update(&s.record, cfg))
		case ToLeader:
			s.say("leads from offset %d", l.end)
			s.show(l, l.BecomeLeader(&s.record, cfg, l.end))
		case ToFollower:
			s.say("does not lead")
			s.show(l, l.BecomeFollower(&s.record, cfg))
		}
		s.advance(l, false)
		s.checkLag(l)
	}
}

func (s *script) advance(l *scriptedLog, slowLookup bool) {
	effects, lookup := l.Advance(at(l.synced))
	if slowLookup {
		l.slowLookup = lookup
	} else if lookup.Needed() {
		effects = l.FinishAdvance(lookup, at(lookup.Offset))
	}
	s.show(l, effects)
}

func (s *script) checkLag(l *scriptedLog) {
	if l.NeedsLagCheck() {
		troubled := func(id int32) bool { return s.troubled[id] }
		s.show(l, l.CheckLag(LagCheck{LogEnd: l.end, Now: s.now, MaxLag: 10 * time.Second}, troubled))
	}
}

func (s *script) wait(duration string) {
	d, err := time.ParseDuration(duration)
	if err != nil {
		s.t.Fatal(err)
	}
	s.now = s.now.Add(d)
	for _, l := range s.logs {
		if l.lagTimerPending {
			l.LagTimerFired()
			s.checkLag(l)
		}
	}
}

func (s *script) truncate(l *scriptedLog, offset int64, c command) {
	effects, err := l.CheckTruncation(Truncation{
		Offset: offset, LogStart: c.number("start", 0), CommittedEpoch: l.lastEpoch, LossesAreRecorded: !c.has("old-nodes"),
	})
	s.answer(err)
	if err == nil {
		l.end, l.synced = offset, offset
		l.MatchesLeader()
		effects = l.Truncated(at(min(offset, l.view.HighWatermark.Offset)))
	}
	s.show(l, effects)
}

func (s *script) propose() {
	var logs []Log
	for _, l := range s.logs {
		logs = append(logs, Log{&l.State, l.end, l.lastEpoch})
	}
	p := Propose(logs, func(id int32) meta.Registration { return s.registrations[id] })
	s.proposed = p.Record
	switch r := p.Record; {
	case p.ExtendLogs:
		s.say("extend the logs first")
	case r == nil:
		s.say("nothing")
	default:
		text := fmt.Sprintf("leader=%d epoch=%d isr=%v", r.Leader, r.LeaderEpoch, r.ISR)
		for i, list := range []any{r.ELR, r.Unverified, r.Ahead, r.Ends, p.Added, p.Regressed} {
			if fmt.Sprint(list) != "[]" {
				text += fmt.Sprintf(" %s=%+v", []string{"elr", "unverified", "ahead", "ends", "added", "regressed"}[i], list)
			}
		}
		s.say("write %s", text)
	}
}

func (s *script) answer(err error) {
	code := errcode.Of(err)
	switch {
	case err == nil:
		s.say("ok")
	case code == kerr.UnknownServerError.Code:
		s.say("refused: %v", err)
	default:
		s.say("%s", kerr.TypedErrorForCode(code).Message)
	}
}

// effectNames is in the order of the effects' bits.
var effectNames = []string{
	"", "flag consumers", "flag followers", "propose", "wake healer", "start lag timer",
	"wake produces", "wake deletes", "wake consumers", "wake followers", "notify observers",
}

func (s *script) show(l *scriptedLog, effects Effects) {
	if effects.Has(StoreHighWatermark) {
		s.say("high watermark %d", l.view.HighWatermark.Offset)
	}
	var names []string
	for bit, name := range effectNames {
		if effects.Has(1<<bit) && name != "" {
			names = append(names, name)
		}
	}
	if len(names) > 0 {
		s.say("(%s)", strings.Replace(strings.Join(names, ", "), strings.Join(effectNames[6:10], ", "), "wake all", 1))
	}
}
