package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/vfs"
)

const defaultListen = "127.0.0.1:9092"

type serveFlags struct {
	data, listen, advertise, http string
	nodeID                        string
	cluster                       clusterFlags
	pprof                         bool
	settings                      []string
}

func serveCommand() *cobra.Command {
	var f serveFlags
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run a broker",
		Long:  "Run a broker until SIGTERM or Ctrl-C, which answer parked requests, flush and exit.",
		Example: `  pawl serve
  pawl serve --data /var/lib/pawl --listen 0.0.0.0:9092 --advertise kafka.example.com:9092
  pawl serve --set num.partitions=4 --set log.retention.hours=24`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.serve(cmd) },
	}
	flags := cmd.Flags()
	flags.StringVar(&f.data, "data", "./pawl-data", "`directory` for everything that the broker stores")
	flags.StringVar(&f.listen, "listen", "", "`host:port` for Kafka clients; port 0 picks a free one (default: "+defaultListen+")")
	flags.StringVar(&f.advertise, "advertise", "", "`host:port` that clients are told to connect to (default: as --listen)")
	flags.StringVar(&f.http, "http", "127.0.0.1:9080", "`host:port` for /readyz; empty for none")
	flags.StringArrayVar(&f.settings, "set", nil, "a broker setting as `key=value`, under Kafka's name; may be repeated")
	flags.StringVar(&f.nodeID, "node-id", "", "this node's `number` in its cluster (default: 1)")
	flags.BoolVar(&f.pprof, "pprof", false, "serve Go's profiles at /debug/pprof/ on the HTTP port")
	f.cluster.register(flags)
	return cmd
}

func (f *serveFlags) serve(cmd *cobra.Command) error {
	cfg, err := f.config()
	if err != nil {
		return err
	}
	cfg.Logger = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
	if err := f.cluster.apply(&cfg); err != nil {
		return err
	}
	cfg.Listen = cmp.Or(cfg.Listen, defaultListen)
	var httpErr error
	if f.http != "" {
		if cfg.HTTP, httpErr = net.Listen("tcp", f.http); httpErr != nil && cmd.Flags().Changed("http") {
			return fmt.Errorf("cannot serve HTTP: %w", httpErr)
		}
	}

	ctx := cmd.Context()
	b, err := node.Start(ctx, cfg)
	if errors.Is(err, context.Canceled) {
		return nil
	}
	if err != nil {
		return err
	}
	// The warning waits until here, so that a failed start is one line.
	if httpErr != nil {
		cfg.Logger.Warn("not serving HTTP: choose another address with --http", "cause", httpErr)
	}
	banner := fmt.Sprintf("Kafka: %s\n", b.Addr())
	if cfg.HTTP != nil {
		banner += fmt.Sprintf("HTTP: http://%s\n", cfg.HTTP.Addr())
	}
	fmt.Fprintf(cmd.OutOrStdout(), "%sData: %s\nTry: echo hello | kcat -b %s -t greetings -P\n", banner, cfg.DataDir, b.Addr())

	err = f.cluster.wait(ctx)
	cfg.Logger.Info("stopping")
	return errors.Join(err, b.Close())
}

func (f *serveFlags) config() (cfg node.Config, err error) {
	cfg = node.Config{FS: vfs.Disk, Profiling: f.pprof, Listen: f.listen, Advertise: f.advertise, Settings: map[string]string{}}
	for _, setting := range f.settings {
		key, value, ok := strings.Cut(setting, "=")
		if !ok {
			return cfg, fmt.Errorf("--set takes key=value, not %q", setting)
		}
		cfg.Settings[strings.TrimSpace(key)] = strings.TrimSpace(value)
	}
	if f.nodeID != "" {
		cfg.Settings["node.id"] = f.nodeID
	}
	if f.data == "" {
		return cfg, errors.New("--data is empty")
	}
	cfg.DataDir, err = filepath.Abs(f.data)
	return cfg, err
}
