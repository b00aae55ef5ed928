package compare

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"
)

const stepsPerEpisode = 250

// errDiverged ends an episode once the brokers hold different topics or records, since all later differences
// would only follow from that.
var errDiverged = errors.New("the brokers have diverged")

type episode struct {
	*run
	world *world
	seed  uint64
	step  int
}

func newEpisode(r *run, seed uint64) *episode {
	return &episode{run: r, world: newWorld(seed), seed: seed}
}

func (e *episode) play() error {
	if err := errors.Join(e.kafka.empty(), e.pawl.empty()); err != nil {
		return err
	}
	steps := e.steps
	if e.groups {
		steps = e.groupSteps
	}
	if e.txns {
		steps = e.txnSteps
	}
	err := steps()
	if errors.Is(err, errDiverged) {
		err = nil
	}
	return errors.Join(err, e.closeSessions())
}

func (e *episode) steps() error {
	if err := e.compareTopics(); err != nil {
		return err
	}
	for e.step = 1; e.step <= stepsPerEpisode; e.step++ {
		kind, request := e.next()
		if err := e.take(kind, request); err != nil {
			return err
		}
	}
	return e.audit()
}

// next chooses a step's request.
func (e *episode) next() (*kind, kmsg.Request) {
	w := e.world
	w.notes = nil
	kind := w.kind()
	versions := e.versions[kind.key]
	request := kind.generate(w, versions.min+int16(w.rand.IntN(int(versions.max-versions.min+1))))
	if w.chance(1) && !unacknowledged(request) {
		return &malformed, w.spoil(request, versions)
	}
	return kind, request
}

// take sends a request, compares the responses, and checks the state that the request left behind.
func (e *episode) take(kind *kind, request kmsg.Request) error {
	x, err := e.send(kind, request)
	if err != nil {
		return err
	}
	e.show(x)
	var listing *exchange
	if kind.changes == metadata {
		// The ids of new topics must be paired before any answer that holds them is judged.
		if listing, err = e.sendTopicListing(); err != nil {
			return err
		}
	}
	if e.judge(kind, x) {
		e.cover(e.world, x)
	}
	if listing != nil && !e.judge(&metadataKind, listing) {
		return errDiverged
	}
	if kind.changes == logs {
		return e.checkLogEnds(unacknowledged(request))
	}
	return nil
}

func (e *episode) show(x *exchange) {
	if e.trace != nil {
		e.trace(fmt.Sprintf("seed %d, step %d: %s %q\nKafka: %s\nPawl: %s", e.seed, e.step, describe(x.request), e.world.notes,
			render(reflect.ValueOf(&x.kafka)), render(reflect.ValueOf(&x.pawl))))
	}
}

func (e *episode) send(kind *kind, request kmsg.Request) (_ *exchange, err error) {
	if kind.changes == logs {
		defer e.world.clock.span()()
	}
	x := &exchange{request: request}
	if x.kafka, err = e.kafka.answer(request); err != nil {
		return nil, err
	}
	if x.pawl, err = e.pawl.answer(e.world.ids.forPawl(request)); err != nil {
		return nil, err
	}
	e.receive(kind, x)
	return x, nil
}

func (e *episode) receive(kind *kind, x *exchange) {
	if e.pawl.tamper != nil && x.pawl != nil {
		e.pawl.tamper(x.pawl)
	}
	if kind.learn != nil && x.kafka != nil && x.pawl != nil {
		kind.learn(e.world, x)
	}
}

// judge compares the answers, and reports whether they agree.
func (e *episode) judge(kind *kind, x *exchange) bool {
	w := e.world
	e.report.Requests++
	if x.pawl != nil {
		w.ids.fromPawl(x.pawl)
	}
	for p, answer := range map[*peer]kmsg.Response{e.kafka: x.kafka, e.pawl: x.pawl} {
		if kind.normalize != nil && answer != nil {
			kind.normalize(w, p, x.request, answer)
		}
	}
	for _, allowance := range allowances {
		if !e.pawl.lags && allowance.apply(w, x) {
			e.report.Allowed[allowance.name]++
		}
	}
	fields, category := diff(w.flatten(x.kafka), w.flatten(x.pawl))
	if len(fields) > 0 {
		e.report.add(Difference{
			Seed: e.seed, Step: e.step, Fields: fields,
			Request:  fmt.Sprintf("%s %q", describe(x.request), w.notes),
			category: kmsg.NameForKey(x.request.Key()) + category,
		})
	}
	return len(fields) == 0
}

// check compares the answers to a request that only looks at the brokers' state.
func (e *episode) check(kind *kind, request kmsg.Request) error {
	x, err := e.send(kind, request)
	if err == nil && !e.judge(kind, x) {
		err = errDiverged
	}
	return err
}

func (e *episode) compareTopics() error {
	x, err := e.sendTopicListing()
	if err == nil && !e.judge(&metadataKind, x) {
		err = errDiverged
	}
	return err
}

// sendTopicListing lists the topics, once every change has been applied.
func (e *episode) sendTopicListing() (*exchange, error) {
	if err := errors.Join(e.kafka.settle(), e.pawl.settle()); err != nil {
		return nil, err
	}
	x, err := e.send(&metadataKind, allTopics())
	if err != nil {
		return nil, err
	}
	if kafka, pawl, ok := answers[*kmsg.MetadataResponse](x); ok {
		e.world.ids.pairTopics(kafka, pawl)
		e.world.setTopics(kafka)
	}
	return x, nil
}

// checkLogEnds compares every log end offset. Pawl shows a write with acks=0 only once it is on disk, and
// nothing tells the client when that is, so with await the check retries.
func (e *episode) checkLogEnds(await bool) error {
	w := e.world
	for deadline := time.Now().Add(patience); ; time.Sleep(time.Millisecond) {
		x, err := e.send(&listOffsets, w.logEnds())
		if err != nil {
			return err
		}
		if await && time.Now().Before(deadline) && !maps.Equal(w.flatten(x.kafka), w.flatten(x.pawl)) {
			continue
		}
		if !e.judge(&listOffsets, x) {
			return errDiverged
		}
		return nil
	}
}

// audit compares the final state that the listings of topics do not show.
func (e *episode) audit() error {
	w := e.world
	w.notes = []string{"the final audit"}
	return errors.Join(
		e.check(&fetch, w.fetchEverything()),
		e.check(&describeProducers, w.describeAllProducers()),
		e.check(&describeConfigs, w.describeAllTopicSettings()),
		e.check(&describeClientQuotas, &kmsg.DescribeClientQuotasRequest{}),
	)
}
