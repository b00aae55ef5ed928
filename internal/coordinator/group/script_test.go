package group

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// A script drives a machine by commands, which testdata/README.md describes.
type script struct {
	*fakeHost
	machine *machine
	// clients has what each has been told about itself.
	clients    map[string]*Caller
	unanswered int
	// undurable is set if an assignment is handed out that a power cut could lose.
	undurable bool
}

func newScript() *script {
	s := &script{clients: map[string]*Caller{}, fakeHost: &fakeHost{
		now: 1e12, timers: map[*coordinator.Timer]fakeTimer{}, topics: map[string]uuid.UUID{"t": {1}, "u": {2}},
		settings: settings.Groups{
			MinSessionTimeout: 6 * time.Second, MaxSessionTimeout: 30 * 24 * time.Hour, MaxMembers: 100, MaxPerPartition: 100,
			MaxOffsetBytes: 1 << 20, MaxOffsetMetadata: 4, OffsetRetention: time.Hour, OffsetCheckInterval: 10 * time.Minute,
		},
	}}
	s.machine = newMachine(s.fakeHost)
	return s
}

func replayed(h host, batches []batch.Batch) *machine {
	m := newMachine(h)
	for _, b := range batches {
		must(m.Replay(b))
	}
	return m
}

func codeName(err error) string {
	if err == nil {
		return "ok"
	}
	return kerr.TypedErrorForCode(errcode.Of(err)).Message
}

func number(text string) int {
	n, err := strconv.Atoi(text)
	must(err)
	return n
}

func duration(text string) time.Duration {
	d, err := time.ParseDuration(text)
	must(err)
	return d
}

// A command is a verb, a subject, and words that are "key=value" or flags.
type command struct {
	subject string
	options map[string]string
	offsets []Offset
}

func (c command) has(key string) bool { _, ok := c.options[key]; return ok }

func (s *script) run(line string) []string {
	words := append(strings.Fields(line), "")
	c := command{subject: words[1], options: map[string]string{}}
	for _, word := range words[1:] {
		key, value, _ := strings.Cut(word, "=")
		c.options[key] = value
		if topic, index, ok := strings.Cut(key, ":"); ok {
			c.offsets = append(c.offsets, Offset{Topic: topic, Partition: int32(number(index)), Offset: int64(number(cmp.Or(value, "0")))})
		}
	}
	s.output = nil
	s.dispatch(words[0], c)
	s.settle()
	return s.output
}

func (s *script) caller(c command) (remembered *Caller, sent Caller) {
	if s.clients[c.subject] == nil || c.has("anew") {
		s.clients[c.subject] = &Caller{Group: "g", Generation: -1}
	}
	remembered = s.clients[c.subject]
	remembered.Group = cmp.Or(c.options["group"], remembered.Group)
	if c.has("instance") {
		remembered.InstanceID = new(c.options["instance"])
	}
	sent = *remembered
	if c.has("generation") {
		sent.Generation = int32(number(c.options["generation"]))
	}
	return remembered, sent
}

func (s *script) answer(who string, refusal error, offsets []Offset) {
	s.WhenDurable(func(err error) {
		text := codeName(cmp.Or(err, refusal))
		for _, o := range offsets {
			if err == nil && o.Err != nil {
				text += fmt.Sprintf(" %s:%d=%s", o.Topic, o.Partition, codeName(o.Err))
			} else if err == nil && who == "fetch" {
				text += fmt.Sprintf(" %s:%d=%d", o.Topic, o.Partition, o.Offset)
			}
		}
		s.printf("%s: %s", who, text)
	})
}

func (s *script) dispatch(verb string, c command) {
	m, id := s.machine, cmp.Or(c.options["group"], "g")
	switch verb {
	case "join":
		s.join(c)
	case "sync":
		s.sync(c)
	case "commit":
		s.commit(c)
	case "heartbeat":
		_, caller := s.caller(c)
		s.printf("%s: %s", c.subject, codeName(m.heartbeat(caller)))
	case "leave":
		_, caller := s.caller(c)
		leavers := []Leaver{{MemberID: caller.MemberID, InstanceID: caller.InstanceID}}
		err := m.leave(caller.Group, leavers)
		s.answer(c.subject, cmp.Or(err, leavers[0].Err), nil)
	case "fetch":
		f := &Fetch{Group: id, Offsets: c.offsets, All: c.offsets == nil, RequireStable: c.has("stable")}
		m.fetch(f)
		s.answer(verb, nil, f.Offsets)
	case "end":
		s.answer(verb, m.endTxn(replica.Marker{ProducerID: int64(number(c.subject)), Commit: c.has("commit")}), nil)
	case "delete":
		s.answer(verb, m.deleteGroup(id), nil)
	case "delete-offsets":
		s.answer(verb, m.deleteOffsets(id, c.offsets), c.offsets)
	case "describe":
		d, _ := m.describe(id)
		s.printf("%s %s %s", d.State, memberIDs(d.Members), d.Protocol)
	case "wait":
		s.advance(duration(c.subject))
	case "disk":
		s.full, s.slow = c.has("full"), c.has("slow")
	case "remake-topic":
		old := s.topics[c.subject]
		s.topics[c.subject] = (uuid.UUID{old[0], old[1] + 1})
		if !c.has("unheard") {
			m.forgetTopics(map[string]uuid.UUID{c.subject: old})
		}
	case "crash":
		m.Unload(kerr.NotCoordinator)
		s.release(kerr.NotCoordinator)
		s.batches = s.batches[:s.durable]
		if c.has("compact") {
			s.batches = compacted(s.batches)
		}
		s.machine = replayed(s.fakeHost, s.batches)
		s.machine.Resume()
	case "set":
		s.settings.MaxMembers = number(cmp.Or(c.options["members"], "100"))
		s.settings.MaxPerPartition = number(cmp.Or(c.options["groups"], "100"))
		s.settings.InitialRebalanceDelay = duration(cmp.Or(c.options["delay"], "0s"))
	default:
		panic("no such command: " + verb)
	}
}

func memberIDs(members []Member) (ids []string) {
	for _, m := range members {
		ids = append(ids, m.ID)
	}
	return ids
}

func (s *script) join(c command) {
	remembered, caller := s.caller(c)
	j := &Join{
		Caller: caller, ClientID: c.subject, ProtocolType: cmp.Or(c.options["type"], consumerProtocol),
		SessionTimeout: duration(cmp.Or(c.options["session"], "10s")), RebalanceTimeout: duration(cmp.Or(c.options["rebalance"], "30s")),
		RequireMemberID: c.has("two-steps"), MaySkipAssignment: c.has("may-skip"),
	}
	subscription := kmsg.ConsumerMemberMetadata{Version: 3, Topics: strings.Split(cmp.Or(c.options["topics"], "t"), ",")}
	for name := range strings.SplitSeq(cmp.Or(c.options["protocols"], "range"), ",") {
		j.Protocols = append(j.Protocols, Protocol{name, subscription.AppendTo(nil)})
	}
	s.unanswered++
	s.machine.join(j, func(a Joined) {
		s.unanswered--
		remembered.MemberID = a.MemberID
		if a.Err != nil {
			s.printf("%s: %s %s", c.subject, codeName(a.Err), a.MemberID)
			return
		}
		remembered.Generation = a.Generation
		text := fmt.Sprintf("%s: joined generation %d as %s, %s, led by %s", c.subject, a.Generation, a.MemberID, a.Protocol, a.Leader)
		if a.Members != nil {
			text += fmt.Sprint(", members ", memberIDs(a.Members))
		}
		if a.SkipAssignment {
			text += ", skip assignment"
		}
		s.printf("%s", text)
	})
}

func (s *script) sync(c command) {
	_, caller := s.caller(c)
	request := &Sync{Caller: caller, Assignments: map[string][]byte{}}
	if c.has("protocol") {
		request.Protocol = new(c.options["protocol"])
	}
	for name, client := range s.clients {
		if c.options[name] != "" {
			request.Assignments[client.MemberID] = []byte(c.options[name])
		}
	}
	s.unanswered++
	s.machine.sync(request, func(a Synced) {
		s.unanswered--
		s.undurable = s.undurable || a.Err == nil && s.durable < len(s.batches)
		s.printf("%s: %s %s", c.subject, codeName(a.Err), a.Assignment)
	})
}

func (s *script) commit(c command) {
	_, caller := s.caller(c)
	commit := &Commit{Caller: caller, Offsets: c.offsets}
	for i := range c.offsets {
		c.offsets[i].TopicID = s.topics[c.offsets[i].Topic]
	}
	c.offsets[0].Metadata = c.options["metadata"]
	if c.has("txn") {
		commit.Txn = &Txn{ProducerID: int64(number(c.options["txn"]))}
	}
	if c.has("retention") {
		commit.RetentionMs = new(duration(c.options["retention"]).Milliseconds())
	}
	s.answer(c.subject, s.machine.commit(commit), c.offsets)
}
