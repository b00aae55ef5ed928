package main

import (
	"context"
	"errors"
	"net"

	"github.com/spf13/pflag"

	"github.com/pawlmq/pawl/internal/cli"
	"github.com/pawlmq/pawl/internal/member"
	"github.com/pawlmq/pawl/internal/meta"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/settings"
)

// clusterFlags are the flags of serve that make a node part of a cluster.
type clusterFlags struct {
	flags *pflag.FlagSet

	peers, peerListen string

	etcd, etcdPrefix                  string
	etcdCAFile, etcdCert, etcdKeyFile string

	// failed takes the reason why the node cannot stay in its cluster.
	failed chan error
}

func (f *clusterFlags) register(flags *pflag.FlagSet) {
	f.flags, f.failed = flags, make(chan error, 1)
	flags.StringVar(&f.peers, "peers", "", "the cluster's nodes as `id=host:port,...`, this one too; they run etcd among themselves on those ports")
	flags.StringVar(&f.peerListen, "peer-listen", "", "`host:port` to bind for the other nodes (default: this node's address in --peers)")
	flags.StringVar(&f.etcd, "etcd", "", "`URLs` of an existing etcd, separated by commas, instead of --peers")
	flags.StringVar(&f.etcdPrefix, "etcd-prefix", "/pawl/", "`prefix` of this cluster's keys in --etcd")
	flags.StringVar(&f.etcdCAFile, "etcd-cacert", "", "PEM `file` of the authorities that vouch for --etcd (default: the system's)")
	flags.StringVar(&f.etcdCert, "etcd-cert", "", "PEM `file` of the certificate to show to --etcd")
	flags.StringVar(&f.etcdKeyFile, "etcd-key", "", "PEM `file` of that certificate's key")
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
	peers, err := member.ParsePeers(f.peers)
	if err != nil {
		return cli.Usagef("--peers: %v", err)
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
	cfg.OpenStore = func(context.Context, *node.Node) (meta.Store, error) {
		return nil, errors.New("--peers is not available in this build")
	}
	return nil
}

func (f *clusterFlags) applyEtcd(*node.Config) error {
	return errors.New("--etcd is not available in this build")
}

// wait returns nil when ctx ends, or before that why the node has lost its place
// in the cluster, and must stop.
func (f *clusterFlags) wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return nil
	case err := <-f.failed:
		return err
	}
}
