package compare

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// txnKinds have their own episodes, since the coordinators' topics cannot be deleted, and their work
// continues after the response.
var txnKinds = []*kind{
	&initTransactions,
	&addPartitionsToTxn,
	&addOffsetsToTxn,
	&txnOffsetCommit,
	&endTxn,
	&writeTxnMarkers,
	&describeTransactions,
	&listTransactions,
	&txnProduce,
	&txnFetch,
	&txnListOffsets,
}

const stepsPerTxnEpisode = 140

// Fetch and ListOffsets use the generators of the plain episodes, which ask at both isolation levels.
var (
	txnFetch       = kind{key: kmsg.Fetch, weight: 40, generate: generateFetch, learn: learnFetch}
	txnListOffsets = kind{key: kmsg.ListOffsets, weight: 32, generate: generateListOffsets, learn: learnLogEnds}
)

// txnSteps runs an episode of transactions. It leaves its transactional ids and groups behind, so each
// episode uses new names.
func (e *episode) txnSteps() (err error) {
	w := e.world
	w.groupPrefix = prefix + strconv.FormatInt(time.Now().UnixNano(), 36) + "-"
	w.groups = []*group{{name: w.groupPrefix + "g"}, {name: w.groupPrefix + "é😀"}}
	for i, name := range []string{"a", "b", "é😀"} {
		w.transactors = append(w.transactors, &transactor{name: w.groupPrefix + name, version2: i > 0, id: firstProducerID})
	}
	if err := errors.Join(e.kafka.awaitTransactions(), e.pawl.awaitTransactions()); err != nil {
		return err
	}
	if err := e.alignProducerIDs(); err != nil {
		return err
	}
	// An open transaction would one day write its markers into another episode's topics.
	defer func() { err = errors.Join(err, e.kafka.abortAll(w), e.pawl.abortAll(w)) }()
	if err := e.take(&createTopics, &kmsg.CreateTopicsRequest{Version: 4, TimeoutMillis: timeoutMs, Topics: []kmsg.CreateTopicsRequestTopic{
		{Topic: validNames[0], NumPartitions: 2, ReplicationFactor: 1}, {Topic: validNames[1], NumPartitions: 1, ReplicationFactor: 1},
	}}); err != nil {
		return err
	}
	for e.step = 1; e.step <= stepsPerTxnEpisode; e.step++ {
		w.notes = nil
		if err := e.txnStep(); err != nil {
			return err
		}
	}
	w.notes = []string{"the final audit"}
	committed := w.fetchEverything().(*kmsg.FetchRequest)
	committed.IsolationLevel = 1
	return errors.Join(e.check(&fetch, w.fetchEverything()), e.check(&fetch, committed))
}

func (e *episode) txnStep() error {
	w := e.world
	kind := w.weighted(txnKinds)
	version := e.version(kind.key)
	if kind != &txnFetch && kind != &txnListOffsets && w.chance(30) { // or the versions of KIP-890 would seldom be used
		version = max(e.versions[kind.key].min, e.versions[kind.key].max-int16(w.rand.IntN(3)/2))
	}
	if kind == &txnOffsetCommit && version < firstVersion2OffsetCommit && w.chance(60) { // as a client would
		if err := e.takeInTxn(&addOffsetsToTxn, e.generate(&addOffsetsToTxn)); err != nil {
			return err
		}
		w.notes = nil
	}
	request := kind.generate(w, version)
	if e.step <= len(w.transactors) && w.chance(90) {
		kind, request = &initTransactions, w.transactors[e.step-1].takeOver()
	}
	if kind.changes != logs {
		return e.take(kind, request)
	}
	return e.takeInTxn(kind, request)
}

// takeInTxn is take for a request that may change a transaction. Its span of time
// lasts until the markers are written.
func (e *episode) takeInTxn(kind *kind, request kmsg.Request) error {
	w := e.world
	x := &exchange{request: request}
	endSpan := w.clock.span()
	var kafkaErr, pawlErr error
	x.kafka, kafkaErr = e.kafka.answerAndFinish(w, request)
	x.pawl, pawlErr = e.pawl.answerAndFinish(w, w.ids.forPawl(request))
	endSpan()
	if err := errors.Join(kafkaErr, pawlErr); err != nil {
		return err
	}
	e.receive(kind, x)
	e.show(x)
	if e.judge(kind, x) {
		e.cover(w, x)
	}
	w.notes = append(w.notes, "after "+describe(request))
	return e.compareTransactions()
}

// compareTransactions compares all the state that a transactional request can change.
func (e *episode) compareTransactions() error {
	w := e.world
	stable := w.logEnds().(*kmsg.ListOffsetsRequest)
	stable.Version, stable.IsolationLevel = 2, 1
	offsets := &kmsg.OffsetFetchRequest{Version: 8, RequireStable: true}
	for _, g := range w.groups {
		wanted := kmsg.OffsetFetchRequestGroup{Group: g.name}
		for _, t := range w.describeAllProducers().(*kmsg.DescribeProducersRequest).Topics {
			wanted.Topics = append(wanted.Topics, kmsg.OffsetFetchRequestGroupTopic{Topic: t.Topic, Partitions: t.Partitions})
		}
		offsets.Groups = append(offsets.Groups, wanted)
	}
	err := e.check(&describeTransactions, w.describeAllTransactions())
	if err == nil {
		err = e.checkLogEnds(false)
	}
	if err == nil {
		err = e.check(&listOffsets, stable)
	}
	if err == nil {
		err = e.check(&txnProducers, w.describeAllProducers())
	}
	if err == nil {
		err = e.check(&offsetFetch, offsets)
	}
	return err
}

// answerAndFinish returns once the markers that a request called for are written.
// Like a client, it repeats an InitProducerId that had to abort a transaction first.
func (p *peer) answerAndFinish(w *world, request kmsg.Request) (kmsg.Response, error) {
	for again := true; ; again = false {
		answer, err := p.answer(request)
		if key := kmsg.Key(request.Key()); err == nil && (key == kmsg.EndTxn || key == kmsg.InitProducerID) {
			err = p.awaitMarkers(w)
		}
		granted, ok := answer.(*kmsg.InitProducerIDResponse)
		if err != nil || !again || !ok || granted.ErrorCode != kerr.ConcurrentTransactions.Code {
			return answer, err
		}
	}
}

func (p *peer) awaitMarkers(w *world) error {
	ending := func(t kmsg.DescribeTransactionsResponseTransactionState) bool {
		return strings.HasPrefix(t.State, "Prepare")
	}
	for deadline := time.Now().Add(patience); ; time.Sleep(time.Millisecond) {
		described, err := ask[*kmsg.DescribeTransactionsResponse](p, w.describeAllTransactions())
		if err != nil || !slices.ContainsFunc(described.TransactionStates, ending) {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("%s did not end a transaction within %s", p.name, patience)
		}
	}
}

func (p *peer) abortAll(w *world) (err error) {
	for _, t := range w.transactors {
		_, failure := p.answerAndFinish(w, t.takeOver())
		err = errors.Join(err, failure)
	}
	return err
}

// awaitTransactions returns when the broker has made and loaded both coordinators' topics.
func (p *peer) awaitTransactions() error {
	if err := p.awaitGroups(); err != nil {
		return err
	}
	// These ids cover every partition of the state topic, and none of them exists.
	probe := &kmsg.DescribeTransactionsRequest{}
	for c := range rune(50) {
		probe.TransactionalIDs = append(probe.TransactionalIDs, string('0'+c))
	}
	loading := func(t kmsg.DescribeTransactionsResponseTransactionState) bool {
		return t.ErrorCode != kerr.TransactionalIDNotFound.Code
	}
	for deadline := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		found, err := ask[*kmsg.FindCoordinatorResponse](p, &kmsg.FindCoordinatorRequest{
			Version: 1, CoordinatorType: 1, CoordinatorKey: prefix,
		})
		if err != nil {
			return err
		}
		described, err := ask[*kmsg.DescribeTransactionsResponse](p, probe)
		if err != nil || found.ErrorCode == 0 && !slices.ContainsFunc(described.TransactionStates, loading) {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("%s coordinates no transactions within %s", p.name, patience)
		}
	}
}

// alignProducerIDs takes producer ids from the broker that is behind. Both count upwards, so they then give
// out the same ids, and can be sent the same batches.
func (e *episode) alignProducerIDs() error {
	last := map[*peer]int64{e.kafka: -1, e.pawl: -1}
	for deadline := time.Now().Add(patience); last[e.kafka] != last[e.pawl] || last[e.kafka] < 0; {
		behind := e.kafka
		if last[e.pawl] < last[e.kafka] {
			behind = e.pawl
		}
		granted, err := ask[*kmsg.InitProducerIDResponse](behind, &kmsg.InitProducerIDRequest{})
		if err != nil {
			return err
		}
		last[behind] = max(last[behind], granted.ProducerID)
		if time.Now().After(deadline) {
			return fmt.Errorf("the brokers' producer ids did not meet: %d and %d", last[e.kafka], last[e.pawl])
		}
	}
	return nil
}
