// Command golang is the driver for each of the Go clients. It takes the
// client's name, and then one of the commands of compat/apps/doc.go.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
)

// A driver is one library's way to run each command.
type driver struct {
	produce func(ctx context.Context, addr, topic string, records []record) error
	consume func(ctx context.Context, addr, topic, option string) error
	copy    func(ctx context.Context, job copyJob) error
}

var drivers = map[string]driver{
	"franz-go": {franzProduce, franzConsume, franzCopy},
	"sarama":   {saramaProduce, saramaConsume, saramaCopy},
	"kafka-go": {produce: kafkaGoProduce, consume: kafkaGoConsume},
}

type record struct{ key, value []byte }

type copyJob struct {
	addr, from, to string
	count          int
	verdicts       []string
}

func main() {
	if len(os.Args) < 6 {
		log.Fatal("usage: golang CLIENT COMMAND ADDR TOPIC ARGUMENT...")
	}
	if err := run(drivers[os.Args[1]], os.Args[2], os.Args[3], os.Args[4], os.Args[5:]); err != nil {
		log.Fatalf("%s %s: %v", os.Args[1], os.Args[2], err)
	}
}

func run(d driver, command, addr, topic string, args []string) error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	switch {
	case command == "produce" && d.produce != nil:
		records, err := inputRecords()
		if err != nil {
			return err
		}
		return d.produce(ctx, addr, topic, records)
	case command == "consume" && d.consume != nil:
		return d.consume(ctx, addr, topic, args[0])
	case command == "copy" && d.copy != nil && len(args) > 2:
		count, err := strconv.Atoi(args[1])
		if err != nil {
			return err
		}
		return d.copy(ctx, copyJob{addr: addr, from: topic, to: args[0], count: count, verdicts: args[2:]})
	}
	return fmt.Errorf("no such client or command, with arguments %q", args)
}

func inputRecords() (records []record, err error) {
	input, err := io.ReadAll(os.Stdin)
	for line := range strings.Lines(string(input)) {
		key, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
		records = append(records, record{[]byte(key), []byte(value)})
	}
	return records, err
}

func printRecord(partition int32, offset int64, key, value []byte) {
	fmt.Printf("record %d %d %s %s\n", partition, offset, key, value)
}

func printRevoked(partition int32) { fmt.Println("revoked", partition) }
