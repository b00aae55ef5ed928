package main

import (
	"context"
	"fmt"
	"net"
	"os"
	"regexp"
	"sync/atomic"

	"github.com/spf13/pflag"

	"github.com/pawlmq/pawl/internal/cli"
	"github.com/pawlmq/pawl/internal/cluster/embeddedetcd"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/meta/etcd"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/settings"
)

var keyPrefix = regexp.MustCompile(`^[A-Za-z0-9/._-]+$`)

// clusterFlags are the flags of serve that make a node part of a cluster.
type clusterFlags struct {
	flags *pflag.FlagSet

	peers, peerListen string

	etcd, etcdPrefix string
	etcdFiles        etcd.TLSFiles

	// failed receives the reason why the node cannot stay in its cluster.
	failed chan error
	// running is nil until the node has started.
	running atomic.Pointer[node.Node]
}

func (f *clusterFlags) register(flags *pflag.FlagSet) {
	f.flags, f.failed = flags, make(chan error, 1)
	flags.StringVar(&f.peers, "peers", "",
		"the cluster's nodes as `id=host:port,...`, this one too; they run etcd among themselves on those ports")
	flags.StringVar(&f.peerListen, "peer-listen", "", "`host:port` to bind for the other nodes (default: this node's address in --peers)")
	flags.StringVar(&f.etcd, "etcd", "", "`URLs` of an existing etcd, separated by commas, instead of --peers")
	flags.StringVar(&f.etcdPrefix, "etcd-prefix", etcd.DefaultName, "`prefix` of this cluster's keys in --etcd")
	flags.StringVar(&f.etcdFiles.Authorities, "etcd-cacert", "",
		"PEM `file` of the authorities that vouch for --etcd (default: the system's)")
	flags.StringVar(&f.etcdFiles.Certificate, "etcd-cert", "", "PEM `file` of the certificate to show to --etcd")
	flags.StringVar(&f.etcdFiles.Key, "etcd-key", "", "PEM `file` of that certificate's key")
}

// apply needs cfg.Settings. It fills in an empty cfg.Listen if --peers is given.
func (f *clusterFlags) apply(cfg *node.Config) error {
	for _, pair := range [][2]string{
		{"peer-listen", "peers"}, {"etcd-prefix", "etcd"}, {"etcd-cacert", "etcd"}, {"etcd-cert", "etcd"},
		{"etcd-cert", "etcd-key"}, {"etcd-key", "etcd-cert"},
	} {
		if f.given(pair[0]) && !f.given(pair[1]) {
			return cli.Usagef("--%s needs --%s", pair[0], pair[1])
		}
	}
	for _, name := range []string{"peers", "etcd"} {
		// Most likely a variable that was not set; the node would start alone.
		if f.flags.Changed(name) && !f.given(name) {
			return cli.Usagef("--%s is empty", name)
		}
	}
	switch {
	case f.given("peers") && f.given("etcd"):
		return cli.Usagef("--peers and --etcd exclude each other: the first runs etcd inside the nodes, the second uses an existing one")
	case f.given("peers"):
		return f.applyPeers(cfg)
	case f.given("etcd"):
		return f.applyEtcd(cfg)
	}
	return nil
}

func (f *clusterFlags) given(name string) bool {
	flag := f.flags.Lookup(name)
	return flag.Value.String() != flag.DefValue
}

func (f *clusterFlags) applyPeers(cfg *node.Config) error {
	peers, err := embeddedetcd.ParsePeers(f.peers)
	if err != nil {
		return cli.Usagef("--peers: %v", err)
	}
	if _, _, err := net.SplitHostPort(f.peerListen); f.peerListen != "" && err != nil {
		return cli.Usagef("--peer-listen %q is not host:port, such as 0.0.0.0:9093", f.peerListen)
	}
	set, err := settings.New(cfg.Settings)
	if err != nil {
		return err
	}
	id := set.Broker().NodeID
	if peers[id] == "" {
		return cli.Usagef("--peers does not list this node, whose --node-id is %d: it has %v", id, peers.IDs())
	}
	if cfg.Listen == "" && cfg.Settings["listeners"] == "" {
		host, _, _ := net.SplitHostPort(peers[id]) // ParsePeers has checked it
		cfg.Listen = net.JoinHostPort(host, "9092")
	}
	cfg.Voters = peers.IDs()
	// etcd would send its peers' traffic to a web proxy that the environment names.
	if err := os.Setenv("NO_PROXY", "*"); err != nil {
		return err
	}
	cfg.OpenStore = func(ctx context.Context, n *node.Node) (meta.Store, error) {
		own := embeddedetcd.Config{
			NodeID: id, Peers: peers, Listen: f.peerListen, DataDir: n.DataDir, DataDirState: n.DataDirState,
			LeaseTTL: n.Settings.Broker().Cluster.SessionTimeout, Logger: n.Logger, Failed: f.fail, Abort: abort, DiskHung: f.diskHung,
		}
		if guard := n.PeerGuard(); guard.On() {
			server, client, err := guard.PeerTLS()
			if err != nil {
				return nil, err
			}
			own.TLS = &embeddedetcd.TLS{Server: server, Client: client, PEM: guard.PeerPEM}
		}
		return embeddedetcd.Start(ctx, own)
	}
	return nil
}

func (f *clusterFlags) applyEtcd(cfg *node.Config) error {
	endpoints, err := etcd.ParseEndpoints(f.etcd, f.etcdFiles)
	if err != nil {
		return cli.Usagef("--etcd: %v", err)
	}
	if len(f.etcdPrefix) > 200 || !keyPrefix.MatchString(f.etcdPrefix) {
		return cli.Usagef("--etcd-prefix %q must be up to 200 letters, digits and marks of / . _ -, such as /pawl", f.etcdPrefix)
	}
	prefix := etcd.KeyPrefix(f.etcdPrefix)
	cfg.OpenStore = func(ctx context.Context, n *node.Node) (meta.Store, error) {
		if n.PeerGuard().On() && !endpoints.Encrypted() {
			n.Logger.Warn("authentication is on, but --etcd is not https: anyone who can reach " +
				"etcd can read the users' SCRAM keys and change the cluster")
		}
		return etcd.Dial(ctx, endpoints, etcd.Config{
			Prefix: prefix, LeaseTTL: n.Settings.Broker().Cluster.SessionTimeout, Logger: n.Logger, Failed: f.fail,
		})
	}
	return nil
}

func (f *clusterFlags) diskHung() bool {
	n := f.running.Load()
	return n != nil && n.Replicas.DiskHung()
}

// abort ends the process as a kill would, which loses nothing that was acknowledged.
func abort(cause error) {
	fmt.Fprintln(os.Stderr, "pawl:", cause)
	os.Exit(1)
}

func (f *clusterFlags) fail(cause error) {
	select {
	case f.failed <- cause:
	default:
	}
}

// wait returns nil when ctx ends. If the node loses its place in the cluster first, it returns the reason.
func (f *clusterFlags) wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return nil
	case err := <-f.failed:
		return err
	}
}
