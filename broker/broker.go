// Package broker runs a Kafka-compatible broker inside a Go program. It is the
// same broker that `pawl serve` runs.
package broker

import (
	"cmp"
	"context"
	"log/slog"
	"net"

	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// Config describes a broker. Only DataDir is required.
type Config struct {
	// DataDir holds everything that the broker stores. It is made if it is
	// missing, and only one broker can use it at a time.
	DataDir string
	// Listen is the host:port of the Kafka port; port 0 picks a free one. The
	// default is what the setting "listeners" says, or else 127.0.0.1:9092.
	Listen string
	// Advertise is the host:port that clients are told to connect to. The default
	// is Listen, with this host's name if that names no host.
	Advertise string
	// HTTP, if not nil, serves the live page, /metrics and /readyz. The broker
	// closes it, even if Start fails.
	HTTP net.Listener
	// Settings are broker settings under Kafka's names, such as "num.partitions".
	Settings map[string]string
	// Logger is slog.Default() if nil.
	Logger *slog.Logger
}

// A Broker is a running broker. Its methods are safe for concurrent use.
type Broker struct{ node *node.Node }

// Start recovers the data directory and returns a broker that answers requests.
// ctx can cut the start short; it has no effect afterwards.
func Start(ctx context.Context, cfg Config) (*Broker, error) {
	n, err := node.Start(ctx, node.Config{
		FS:        vfs.Disk,
		DataDir:   cfg.DataDir,
		Listen:    cmp.Or(cfg.Listen, node.AsListed),
		Advertise: cfg.Advertise,
		HTTP:      cfg.HTTP,
		Settings:  cfg.Settings,
		Logger:    cmp.Or(cfg.Logger, slog.Default()),
	})
	if err != nil {
		return nil, err
	}
	return &Broker{n}, nil
}

// Addr returns the advertised address, for a client's seed brokers.
func (b *Broker) Addr() string { return b.node.Addr() }

// Dial connects to the broker without a socket, by the listener that advertises the
// address, or else the first. Its signature is that of a client's dialer.
func (b *Broker) Dial(ctx context.Context, _, address string) (net.Conn, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return b.node.DialAddr(address)
}

// Close answers the parked requests, makes everything durable and ends the
// broker's goroutines. Later calls return the same result.
func (b *Broker) Close() error { return b.node.Close() }
