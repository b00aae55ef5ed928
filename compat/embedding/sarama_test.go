package embedding

import (
	"testing"

	"github.com/IBM/sarama"

	"github.com/pawlmq/pawl/broker/brokertest"
)

func TestSarama(t *testing.T) {
	c := brokertest.Start(t, brokertest.TLS(), brokertest.SASL("alice", "secret"))
	cfg := sarama.NewConfig()
	cfg.Net.TLS.Enable, cfg.Net.TLS.Config = true, c.TLSConfig()
	cfg.Net.SASL.Enable, cfg.Net.SASL.User, cfg.Net.SASL.Password = true, "alice", "secret"
	cfg.Producer.Return.Successes = true
	producer, err := sarama.NewSyncProducer(c.Addrs(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	_, offset, err := producer.SendMessage(&sarama.ProducerMessage{Topic: "orders", Value: sarama.StringEncoder("tea")})
	if closeErr := producer.Close(); err != nil || closeErr != nil || offset != 0 {
		t.Errorf("offset %d: %v, %v", offset, err, closeErr)
	}
}
