// Pawl is a Kafka-compatible broker. Run `pawl help` for its commands.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/pawlmq/pawl/internal/cli"
)

func main() {
	// A closed pipe is then an error, so a consumer can still leave its group.
	signal.Ignore(syscall.SIGPIPE)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal then ends the process at once.
	context.AfterFunc(ctx, stop)
	os.Exit(cli.Run(ctx, rootCommand()))
}

func rootCommand() *cobra.Command { return cli.Root(serveCommand(), clusterCommand()) }
