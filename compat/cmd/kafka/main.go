// Command kafka runs a throwaway Apache Kafka on loopback until it is
// interrupted, for finding out by hand what the real thing answers. Its
// arguments are settings, as key=value.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/pawlmq/pawl/compat/internal/kafka"
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "kafka:", err)
		os.Exit(1)
	}
}

func run(settings []string) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	dir, err := os.MkdirTemp("", "kafka-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	node, err := kafka.Start(dir, settings...)
	if err != nil {
		return err
	}
	defer node.Kill()
	fmt.Printf("Kafka: %s\nFiles: %s\n", node.Addr, dir)
	<-ctx.Done()
	return nil
}
