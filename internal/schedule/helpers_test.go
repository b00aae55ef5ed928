package schedule_test

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

const (
	target        = "t"
	scheduleTopic = "__scheduled.t"
	day           = 24 * time.Hour

	patientConnections = "connections.max.idle.ms=100000000000"
)

// add adds a record whose key is its value. Each header is "name=value".
func add(builder *batch.Builder, value string, headers ...string) *batch.Builder {
	var fields []batch.Header
	for _, header := range headers {
		name, text, _ := strings.Cut(header, "=")
		fields = append(fields, batch.Header{Key: name, Value: []byte(text)})
	}
	builder.Add(time.Now().UnixMilli(), []byte(value), []byte(value), fields...)
	return builder
}

func at(due time.Time) string { return "deliver-at=" + strconv.FormatInt(due.UnixMilli(), 10) }

// A user schedules and reads over one connection.
type user struct {
	*nodetest.Client
	t *testing.T
}

func (u user) try(builder *batch.Builder) kmsg.ProduceResponseTopicPartition {
	u.t.Helper()
	return nodetest.Produced(u.Do(nodetest.ProduceRequest(scheduleTopic, 0, builder.Build())))
}

func (u user) send(builder *batch.Builder) kmsg.ProduceResponseTopicPartition {
	u.t.Helper()
	answer := u.try(builder)
	if answer.ErrorCode != 0 {
		u.t.Fatalf("scheduling: error %d: %s", answer.ErrorCode, *answer.ErrorMessage)
	}
	return answer
}

func (u user) schedule(value string, headers ...string) kmsg.ProduceResponseTopicPartition {
	u.t.Helper()
	return u.send(add(batch.NewBuilder(), value, headers...))
}

func (u user) wantRefusal(builder *batch.Builder, code int16, message string) {
	u.t.Helper()
	if got := u.try(builder); got.ErrorCode != code || got.BaseOffset != -1 || !strings.Contains(*got.ErrorMessage, message) {
		u.t.Fatalf("got error %d (%v), want %d with %q", got.ErrorCode, deref(got.ErrorMessage), code, message)
	}
}

func deref(text *string) string {
	if text == nil {
		return ""
	}
	return *text
}

// after lets time pass, and checks all that the target then holds.
func (u user) after(d time.Duration, want ...string) {
	u.t.Helper()
	time.Sleep(d)
	synctest.Wait()
	if got := u.ReadAll(target, 0); !slices.Equal(got, want) {
		u.t.Fatalf("the target has %d records, %.40q, and not %d, %.40q",
			len(got), got[:min(len(got), 20)], len(want), want[:min(len(want), 20)])
	}
}

// batches returns the first of a topic's batches.
func (u user) batches(topic string) (all []batch.Batch) {
	u.t.Helper()
	rest := nodetest.Fetched(u.Do(nodetest.FetchRequest(topic, u.Offset(topic, 0, replica.Earliest))))[0].RecordBatches
	for len(rest) > 0 {
		b, more, err := batch.Next(rest)
		must(u.t, err)
		all, rest = append(all, b), more
	}
	return all
}

func (u user) deleteRecords(topic string, offset int64) kmsg.DeleteRecordsResponseTopicPartition {
	u.t.Helper()
	return u.Do(&kmsg.DeleteRecordsRequest{TimeoutMillis: 30_000, Topics: []kmsg.DeleteRecordsRequestTopic{{
		Topic: topic, Partitions: []kmsg.DeleteRecordsRequestTopicPartition{{Offset: offset}},
	}}}).(*kmsg.DeleteRecordsResponse).Topics[0].Partitions[0]
}

// alter changes one setting of the target.
func (u user) alter(name, value string) {
	u.t.Helper()
	resp := u.Do(&kmsg.IncrementalAlterConfigsRequest{Resources: []kmsg.IncrementalAlterConfigsRequestResource{{
		ResourceType: kmsg.ConfigResourceTypeTopic, ResourceName: target,
		Configs: []kmsg.IncrementalAlterConfigsRequestResourceConfig{{Name: name, Value: &value}},
	}}}).(*kmsg.IncrementalAlterConfigsResponse).Resources[0]
	if resp.ErrorCode != 0 {
		u.t.Fatalf("setting %s: %s", name, deref(resp.ErrorMessage))
	}
}

// A transaction is one of version 2, in the schedule topic.
type transaction struct {
	*nodetest.Producer
	t        *testing.T
	sequence int32
}

func (u user) begin(name string) *transaction {
	return &transaction{Producer: u.Producer(name, true), t: u.t}
}

func (x *transaction) schedule(value string, headers ...string) *transaction {
	x.t.Helper()
	builder := &batch.Builder{ProducerID: x.ID, ProducerEpoch: x.Epoch, BaseSequence: x.sequence, Transactional: true}
	req := nodetest.ProduceRequest(scheduleTopic, 0, add(builder, value, headers...).Build())
	req.TransactionID = &x.TransactionalID
	if answer := nodetest.Produced(x.Client.Do(req)); answer.ErrorCode != 0 {
		x.t.Fatalf("scheduling in a transaction: error %d: %s", answer.ErrorCode, deref(answer.ErrorMessage))
	}
	x.sequence++
	return x
}

func (x *transaction) end(commit bool) {
	x.t.Helper()
	if code := x.End(commit); code != 0 {
		x.t.Fatalf("ending a transaction: error %d", code)
	}
}

// A single is one node, which has the pair.
type single struct {
	user
	node *nodetest.Node
}

func (s *single) become(n *nodetest.Node) { s.node, s.Client = n, n.Client }

// onNode runs a test in a bubble. Each setting of the target is "key=value".
func onNode(t *testing.T, targetSettings []string, test func(*testing.T, *single), settings ...string) {
	synctest.Test(t, func(t *testing.T) {
		s := &single{user: user{t: t}}
		s.become(nodetest.Start(t, append(settings, "transaction.state.log.num.partitions=1", patientConnections)...))
		s.CreateTopic(target, 1, targetSettings...)
		s.CreateTopic(scheduleTopic, -1)
		test(t, s)
	})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// scheduleMany schedules records, each with its number for its value and its id,
// and returns the values in the order of their delivery.
func (u user) scheduleMany(count int, delay func(i int) time.Duration) []string {
	u.t.Helper()
	numbers, builder := make([]int, count), batch.NewBuilder()
	for i := range numbers {
		numbers[i] = i
		add(builder, strconv.Itoa(i), at(time.Now().Add(delay(i))), "schedule-id="+strconv.Itoa(i))
		if i%500 == 499 || i == count-1 {
			u.send(builder)
			builder = batch.NewBuilder()
		}
	}
	slices.SortStableFunc(numbers, func(a, b int) int { return cmp.Compare(delay(a), delay(b)) })
	values := make([]string, count)
	for i, number := range numbers {
		values[i] = strconv.Itoa(number)
	}
	return values
}
