package main

import (
	"context"
	"errors"
	"log"

	"github.com/segmentio/kafka-go"
)

func kafkaGoProduce(ctx context.Context, addr, topic string, records []record) error {
	writer := &kafka.Writer{Addr: kafka.TCP(addr), Topic: topic}
	var messages []kafka.Message
	for _, r := range records {
		messages = append(messages, kafka.Message{Key: r.key, Value: r.value})
	}
	return errors.Join(writer.WriteMessages(ctx, messages...), writer.Close())
}

func kafkaGoConsume(ctx context.Context, addr, topic, _ string) error {
	reader := kafka.NewReader(kafka.ReaderConfig{
		Brokers: []string{addr}, GroupID: topic, Topic: topic, ErrorLogger: kafka.LoggerFunc(log.Printf),
	})
	for {
		message, err := reader.ReadMessage(ctx)
		if ctx.Err() != nil {
			return reader.Close()
		}
		if err != nil {
			return errors.Join(err, reader.Close())
		}
		printRecord(int32(message.Partition), message.Offset, message.Key, message.Value)
	}
}
