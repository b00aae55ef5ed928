package main

import (
	"context"
	"errors"

	"github.com/IBM/sarama"
)

func saramaConfig() *sarama.Config {
	config := sarama.NewConfig()
	config.Producer.Return.Successes = true // which a SyncProducer requires
	config.Consumer.Offsets.Initial = sarama.OffsetOldest
	return config
}

func saramaMessage(topic string, key, value []byte) *sarama.ProducerMessage {
	return &sarama.ProducerMessage{Topic: topic, Key: sarama.ByteEncoder(key), Value: sarama.ByteEncoder(value)}
}

func saramaProduce(_ context.Context, addr, topic string, records []record) error {
	producer, err := sarama.NewSyncProducer([]string{addr}, saramaConfig())
	if err != nil {
		return err
	}
	var messages []*sarama.ProducerMessage
	for _, r := range records {
		messages = append(messages, saramaMessage(topic, r.key, r.value))
	}
	return errors.Join(producer.SendMessages(messages), producer.Close())
}

// A claimHandler reads one partition for as long as the member has it.
type claimHandler func(sarama.ConsumerGroupSession, sarama.ConsumerGroupClaim) error

func (claimHandler) Setup(sarama.ConsumerGroupSession) error   { return nil }
func (claimHandler) Cleanup(sarama.ConsumerGroupSession) error { return nil }
func (h claimHandler) ConsumeClaim(session sarama.ConsumerGroupSession, claim sarama.ConsumerGroupClaim) error {
	return h(session, claim)
}

// saramaMember stays in the topic's group until ctx ends.
func saramaMember(ctx context.Context, addr, topic string, config *sarama.Config, handler claimHandler) error {
	group, err := sarama.NewConsumerGroup([]string{addr}, topic, config)
	if err != nil {
		return err
	}
	for err == nil && ctx.Err() == nil {
		err = group.Consume(ctx, []string{topic}, handler)
	}
	return errors.Join(err, group.Close())
}

func saramaConsume(ctx context.Context, addr, topic, option string) error {
	config := saramaConfig()
	switch option {
	case "default":
	case "cooperative":
		config.Consumer.Group.Rebalance.GroupStrategies = []sarama.BalanceStrategy{sarama.NewBalanceStrategyCooperativeSticky()}
	case "read-committed":
		config.Consumer.IsolationLevel = sarama.ReadCommitted
	default:
		config.Consumer.Group.InstanceId = option
	}
	return saramaMember(ctx, addr, topic, config, func(session sarama.ConsumerGroupSession, claim sarama.ConsumerGroupClaim) error {
		for message := range claim.Messages() {
			session.MarkMessage(message, "")
			printRecord(message.Partition, message.Offset, message.Key, message.Value)
		}
		printRevoked(claim.Partition())
		return nil
	})
}

func saramaCopy(ctx context.Context, job copyJob) error {
	config := saramaConfig()
	config.Consumer.Offsets.AutoCommit.Enable = false
	config.Producer.Transaction.ID = job.to
	// The library refuses a transactional id without these.
	config.Producer.Idempotent, config.Producer.RequiredAcks, config.Net.MaxOpenRequests = true, sarama.WaitForAll, 1
	producer, err := sarama.NewSyncProducer([]string{job.addr}, config)
	if err != nil {
		return err
	}
	ctx, done := context.WithCancel(ctx)
	defer done()
	var copyErr error
	err = saramaMember(ctx, job.addr, job.from, config, func(_ sarama.ConsumerGroupSession, claim sarama.ConsumerGroupClaim) error {
		defer done()
		for _, verdict := range job.verdicts {
			if copyErr = saramaTransaction(producer, claim, job, verdict); copyErr != nil {
				break
			}
		}
		return copyErr
	})
	return errors.Join(copyErr, err, producer.Close())
}

func saramaTransaction(producer sarama.SyncProducer, claim sarama.ConsumerGroupClaim, job copyJob, verdict string) error {
	if err := producer.BeginTxn(); err != nil {
		return err
	}
	for range job.count {
		message, ok := <-claim.Messages()
		if !ok {
			return errors.New("the partition was revoked")
		}
		if _, _, err := producer.SendMessage(saramaMessage(job.to, message.Key, message.Value)); err != nil {
			return err
		}
		if err := producer.AddMessageToTxn(message, job.from, nil); err != nil {
			return err
		}
	}
	if verdict == "commit" {
		return producer.CommitTxn()
	}
	return producer.AbortTxn()
}
