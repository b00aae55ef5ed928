package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"

	"github.com/spf13/cobra"

	"github.com/pawlmq/pawl/internal/node"
)

const defaultHTTP = "127.0.0.1:9080"

func serveCommand() *cobra.Command {
	var f serveFlags
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run a broker",
		Long: `Run a broker until SIGTERM or Ctrl-C, which answer parked requests, flush and exit.

Flags beat variables, which beat --config. A variable is PAWL_ and the name of a
flag or a setting, such as PAWL_DATA or PAWL_NUM_PARTITIONS. Below those come the
KAFKA_ and KAFKA_CFG_ variables that name a Kafka broker's settings.`,
		Example: `  pawl serve
  pawl serve --data /var/lib/pawl --listen 0.0.0.0:9092 --advertise kafka.example.com:9092
  pawl serve --config server.properties --set log.retention.hours=24
  pawl serve --node-id 1 --peers 1=10.0.0.1:2380,2=10.0.0.2:2380,3=10.0.0.3:2380`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE:              func(cmd *cobra.Command, _ []string) error { return f.serve(cmd) },
	}
	f.register(cmd)
	return cmd
}

func (f *serveFlags) serve(cmd *cobra.Command) error {
	cfg, warnings, err := f.nodeConfig(cmd.Flags())
	if err != nil {
		return err
	}
	cfg.Logger = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
	if err := f.cluster.apply(&cfg); err != nil {
		return err
	}
	cfg.Listen = cmp.Or(cfg.Listen, node.AsListed)
	if f.http != "" && f.http != "off" {
		if cfg.HTTP, err = net.Listen("tcp", f.http); err != nil && cmd.Flags().Changed("http") {
			return fmt.Errorf("cannot serve HTTP: %w", err)
		} else if err != nil {
			warnings = append(warnings, fmt.Sprintf("not serving HTTP (%v): choose another address with --http", err))
		}
	}

	paceCollector()
	ctx := cmd.Context()
	n, err := node.Start(ctx, cfg)
	if errors.Is(err, context.Canceled) {
		return nil
	}
	if err != nil {
		return err
	}
	f.cluster.running.Store(n)
	// The warnings wait until here, so that a failed start is one line.
	for _, warning := range warnings {
		cfg.Logger.Warn(warning)
	}
	fmt.Fprint(cmd.OutOrStdout(), banner(n, cfg))

	err = f.cluster.wait(ctx)
	cfg.Logger.Info("stopping")
	return errors.Join(err, n.Close())
}
