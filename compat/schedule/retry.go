package schedule

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

const (
	retries     = "orders.billing.retry" // the group's own, so no other group sees them
	deadLetters = "orders.billing.dead"
	maxAttempts = 4
	firstDelay  = 250 * time.Millisecond
)

// Bill turns orders into invoices. Each instance needs a name of its own.
func Bill(ctx context.Context, broker, instance string, invoice func(order []byte) ([]byte, error)) error {
	session, err := kgo.NewGroupTransactSession(
		kgo.SeedBrokers(broker), kgo.AllowAutoTopicCreation(), kgo.TransactionalID(instance),
		kgo.ConsumerGroup("billing"), kgo.ConsumeTopics("orders", retries),
		kgo.FetchIsolationLevel(kgo.ReadCommitted()),
	)
	if err != nil {
		return err
	}
	defer session.Close()
	for {
		fetches := session.PollFetches(ctx)
		if err := fetches.Err(); err != nil {
			return err
		}
		if err := session.Begin(); err != nil {
			return err
		}
		var results []*kgo.Record
		for order := range fetches.RecordsAll() {
			if value, err := invoice(order.Value); err != nil {
				results = append(results, retry(order, err))
			} else {
				results = append(results, &kgo.Record{Topic: "invoices", Key: order.Key, Value: value})
			}
		}
		// The offsets, the invoices and the retries commit together, or not at all.
		refused := session.ProduceSync(ctx, results...).FirstErr()
		if _, err := session.End(ctx, refused == nil); err != nil {
			return err
		} else if refused != nil {
			return refused
		}
	}
}

// retry returns the order's next attempt, or its dead letter.
func retry(order *kgo.Record, cause error) *kgo.Record {
	attempt := 1
	headers := slices.DeleteFunc(order.Headers, func(h kgo.RecordHeader) bool {
		if n, err := strconv.Atoi(string(h.Value)); h.Key == "attempt" && err == nil {
			attempt = max(n, 1)
		}
		return h.Key == "attempt"
	})
	topic, last := deadLetters, kgo.RecordHeader{Key: "error", Value: []byte(cause.Error())}
	if attempt < maxAttempts {
		delay := firstDelay << (attempt - 1)
		topic, last = "__scheduled."+retries, kgo.RecordHeader{Key: "deliver-after", Value: []byte(delay.String())}
		attempt++
	}
	headers = append(headers, kgo.RecordHeader{Key: "attempt", Value: []byte(strconv.Itoa(attempt))}, last)
	return &kgo.Record{Topic: topic, Key: order.Key, Value: order.Value, Headers: headers}
}
