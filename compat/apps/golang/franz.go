package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/twmb/franz-go/pkg/kgo"
)

func franzProduce(ctx context.Context, addr, topic string, records []record) error {
	client, err := kgo.NewClient(kgo.SeedBrokers(addr), kgo.DefaultProduceTopic(topic))
	if err != nil {
		return err
	}
	defer client.Close()
	var batch []*kgo.Record
	for _, r := range records {
		batch = append(batch, kgo.KeySliceRecord(r.key, r.value))
	}
	return client.ProduceSync(ctx, batch...).FirstErr()
}

func franzMember(addr, topic string) []kgo.Opt {
	return []kgo.Opt{
		kgo.SeedBrokers(addr), kgo.ConsumerGroup(topic), kgo.ConsumeTopics(topic),
		kgo.WithLogger(kgo.BasicLogger(os.Stderr, kgo.LogLevelWarn, nil)),
	}
}

func franzConsume(ctx context.Context, addr, topic, option string) error {
	options := franzMember(addr, topic)
	switch option {
	case "default":
	case "cooperative":
		// Cooperative rebalancing is franz-go's default. This callback replaces the default one, which
		// commits.
		options = append(options, kgo.OnPartitionsRevoked(func(ctx context.Context, client *kgo.Client, revoked map[string][]int32) {
			if err := client.CommitUncommittedOffsets(ctx); err != nil {
				log.Printf("committing revoked partitions: %v", err)
			}
			for _, partition := range revoked[topic] {
				printRevoked(partition)
			}
		}))
	case "read-committed":
		options = append(options, kgo.FetchIsolationLevel(kgo.ReadCommitted()))
	default:
		// A restarted leader computes the assignment again, and asks for a rebalance if it differs. That can
		// happen with the default, a sticky balancer.
		options = append(options, kgo.InstanceID(option), kgo.Balancers(kgo.RangeBalancer()))
	}
	client, err := kgo.NewClient(options...)
	if err != nil {
		return err
	}
	defer client.Close()
	for {
		fetches := client.PollFetches(ctx)
		if ctx.Err() != nil {
			return nil
		}
		if err := fetches.Err(); err != nil {
			return err
		}
		fetches.EachRecord(func(r *kgo.Record) { printRecord(r.Partition, r.Offset, r.Key, r.Value) })
	}
}

func franzCopy(ctx context.Context, job copyJob) error {
	session, err := kgo.NewGroupTransactSession(append(franzMember(job.addr, job.from),
		kgo.TransactionalID(job.to), kgo.DefaultProduceTopic(job.to))...)
	if err != nil {
		return err
	}
	defer session.Close()
	for _, verdict := range job.verdicts {
		if err := session.Begin(); err != nil {
			return err
		}
		var batch []*kgo.Record
		for len(batch) < job.count {
			fetches := session.PollRecords(ctx, job.count-len(batch))
			if err := fetches.Err(); err != nil {
				return err
			}
			fetches.EachRecord(func(r *kgo.Record) { batch = append(batch, kgo.KeySliceRecord(r.Key, r.Value)) })
		}
		if err := session.ProduceSync(ctx, batch...).FirstErr(); err != nil {
			return err
		}
		commit := verdict == "commit"
		committed, err := session.End(ctx, kgo.TransactionEndTry(commit))
		if err != nil {
			return err
		}
		if committed != commit {
			return fmt.Errorf("a transaction did not %s", verdict)
		}
	}
	return nil
}
