package clients

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/IBM/sarama"

	"github.com/pawlmq/pawl/compat/internal/pawl"
)

func TestSaramaProducesAndConsumesAsEveryRelease(t *testing.T) {
	node := pawl.Start(t, pawl.Options{})
	for _, version := range []sarama.KafkaVersion{
		sarama.V0_8_2_0, sarama.V0_10_0_0, sarama.V0_10_2_0, sarama.V2_1_0_0, sarama.V2_8_0_0, sarama.V3_6_0_0, sarama.MaxVersion,
	} {
		for _, codec := range codecs {
			if codec == "lz4" && !version.IsAtLeast(sarama.V0_10_0_0) || codec == "zstd" && !version.IsAtLeast(sarama.V2_1_0_0) {
				continue
			}
			topic := version.String() + "-" + codec
			t.Run(topic, func(t *testing.T) {
				lines := prose(500)
				saramaProduce(t, node, saramaConfig(version, codec), topic, 0, lines)
				wantStoredWith(t, node, topic, codec)
				wantLines(t, saramaConsume(t, node, saramaConfig(version, codec), topic, 0, len(lines)), lines)
			})
		}
	}
}

func saramaConfig(version sarama.KafkaVersion, codec string) *sarama.Config {
	config := sarama.NewConfig()
	config.Version = version
	// As its older releases do: send what the setting says, without asking the broker.
	config.ApiVersionsRequest = version == sarama.MaxVersion
	config.Producer.Compression = sarama.CompressionCodec(slices.Index(codecs, codec))
	config.Producer.Return.Successes, config.Consumer.Return.Errors = true, true
	config.Net.MaxOpenRequests = 1
	config.Consumer.MaxWaitTime = 20 * time.Millisecond
	if version.IsAtLeast(sarama.V0_11_0_0) {
		config.Producer.Idempotent, config.Producer.RequiredAcks = true, sarama.WaitForAll
	}
	return config
}

// saramaProduce keys each line with the offset that it should get, counted from start.
func saramaProduce(t *testing.T, node *pawl.Node, config *sarama.Config, topic string, start int, lines []string) {
	t.Helper()
	producer, err := sarama.NewSyncProducer([]string{node.Addr}, config)
	if err != nil {
		t.Fatal(err)
	}
	defer mustClose(t, producer.Close)
	messages := make([]*sarama.ProducerMessage, len(lines))
	for i, line := range lines {
		messages[i] = &sarama.ProducerMessage{
			Topic: topic, Key: sarama.StringEncoder(fmt.Sprint(start + i)), Value: sarama.StringEncoder(line),
		}
	}
	if err := producer.SendMessages(messages); err != nil {
		t.Fatal(err)
	}
	for i, message := range messages {
		if message.Offset != int64(start+i) {
			t.Fatalf("record %d was acknowledged at offset %d", i, message.Offset)
		}
	}
}

func saramaConsume(t *testing.T, node *pawl.Node, config *sarama.Config, topic string, start, count int) (lines []string) {
	t.Helper()
	consumer, err := sarama.NewConsumer([]string{node.Addr}, config)
	if err != nil {
		t.Fatal(err)
	}
	defer mustClose(t, consumer.Close)
	partition, err := consumer.ConsumePartition(topic, 0, int64(start))
	if err != nil {
		t.Fatal(err)
	}
	defer mustClose(t, partition.Close)
	for ctx := pawl.Bounded(t); len(lines) < count; {
		select {
		case message := <-partition.Messages():
			if want := start + len(lines); message.Offset != int64(want) || string(message.Key) != fmt.Sprint(want) {
				t.Fatalf("record %d has offset %d and key %q", want, message.Offset, message.Key)
			}
			lines = append(lines, string(message.Value))
		case err := <-partition.Errors():
			t.Fatal(err)
		case <-ctx.Done():
			t.Fatalf("read only %d of %d records", len(lines), count)
		}
	}
	return lines
}

func mustClose(t *testing.T, closeIt func() error) {
	if err := closeIt(); err != nil {
		t.Error(err)
	}
}
