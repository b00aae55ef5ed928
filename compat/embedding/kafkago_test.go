package embedding

import (
	"testing"
	"time"

	"github.com/segmentio/kafka-go"

	"github.com/pawlmq/pawl/broker/brokertest"
)

func TestKafkaGo(t *testing.T) {
	c := brokertest.Start(t)
	c.CreateTopic("reminders", 1)
	c.CreateTopic("__scheduled.reminders", 1)
	writer := &kafka.Writer{Addr: kafka.TCP(c.Addrs()...), Topic: "__scheduled.reminders", BatchSize: 1, RequiredAcks: kafka.RequireAll}
	later := kafka.Message{Value: []byte("tea"), Headers: []kafka.Header{{Key: "deliver-after", Value: []byte("24h")}}}
	if err := writer.WriteMessages(t.Context(), later); err != nil || writer.Close() != nil {
		t.Fatal(err)
	}

	c.Advance(24 * time.Hour)
	reader := kafka.NewReader(kafka.ReaderConfig{Brokers: c.Addrs(), Topic: "reminders", MaxWait: 100 * time.Millisecond})
	message, err := reader.ReadMessage(t.Context())
	if closeErr := reader.Close(); err != nil || closeErr != nil || string(message.Value) != "tea" {
		t.Errorf("got %q: %v, %v", message.Value, err, closeErr)
	}
}
