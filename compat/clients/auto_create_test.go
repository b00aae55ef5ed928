package clients

import (
	"errors"
	"testing"

	"github.com/segmentio/kafka-go"

	"github.com/pawlmq/pawl/compat/internal/pawl"
)

// kafka-go's Writer does not ask again if Metadata says that its topic is unknown.
func TestKafkaGoWritesToANewTopicAtOnceAndSeesADeletedOneAsGone(t *testing.T) {
	node := pawl.Start(t, pawl.Options{})
	writer := &kafka.Writer{
		Addr: kafka.TCP(node.Addr), Topic: "new", AllowAutoTopicCreation: true, BatchSize: 1, RequiredAcks: kafka.RequireAll,
	}
	if err := errors.Join(writer.WriteMessages(t.Context(), kafka.Message{Value: []byte("v")}), writer.Close()); err != nil {
		t.Fatalf("the first write: %v", err)
	}

	conn, err := kafka.Dial("tcp", node.Addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	if err := conn.DeleteTopics("new"); err != nil {
		t.Fatal(err)
	}
	if partitions, err := conn.ReadPartitions("new"); len(partitions) > 0 || !errors.Is(err, kafka.UnknownTopicOrPartition) {
		t.Errorf("after the deletion: %d partitions, and %v", len(partitions), err)
	}
	if partitions, err := conn.ReadPartitions("new"); len(partitions) != 1 {
		t.Errorf("asking again: %d partitions, and %v", len(partitions), err)
	}
}
