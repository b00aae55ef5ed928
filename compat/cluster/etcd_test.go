package cluster

import (
	"errors"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"testing"

	"github.com/pawlmq/pawl/compat/internal/pawl"
	"github.com/pawlmq/pawl/compat/internal/process"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/meta/etcd"
	"github.com/pawlmq/pawl/internal/testkit/authtest"
	"github.com/pawlmq/pawl/internal/testkit/storetest"
)

// An externalEtcd is an etcd server that runs as its own process, with one member.
type externalEtcd struct {
	url, peer, data string
	process         *process.Process
}

// startEtcd begins with an empty directory.
func startEtcd(t *testing.T, url string, flags ...string) *externalEtcd {
	t.Helper()
	e := &externalEtcd{url: url, peer: "http://" + pawl.FreeAddr(t), data: filepath.Join(t.TempDir(), "data")}
	e.start(t, flags...)
	return e
}

func (e *externalEtcd) start(t *testing.T, flags ...string) {
	t.Helper()
	program, err := process.Find("etcd", "etcd-server")
	must(t, err)
	p, err := process.Start(exec.Command(program, append(flags,
		"--data-dir", e.data, "--listen-client-urls", e.url, "--advertise-client-urls", e.url,
		"--listen-peer-urls", e.peer, "--initial-advertise-peer-urls", e.peer, "--initial-cluster", "default="+e.peer,
	)...), e.data+".log")
	must(t, err)
	e.process = p
	t.Cleanup(func() { p.Kill() })
	if _, err := p.AwaitOutput(regexp.MustCompile("ready to serve client requests"), timeout); err != nil {
		t.Fatalf("starting etcd: %v\n%s", err, p.Tail())
	}
}

func TestAnExternalEtcdKeepsTheContract(t *testing.T) {
	t.Parallel()
	endpoints, err := etcd.ParseEndpoints(startEtcd(t, "http://"+pawl.FreeAddr(t)).url, etcd.TLSFiles{})
	must(t, err)
	storetest.Run(t, func(t *testing.T) func() meta.Store {
		return func() meta.Store {
			store, err := etcd.Dial(t.Context(), endpoints, etcd.Config{
				Prefix: etcd.KeyPrefix(t.Name()), LeaseTTL: storetest.LeaseTTL, Logger: slog.New(slog.DiscardHandler),
			})
			must(t, err)
			return store
		}
	}, nil)
}

func TestAClusterOnAnExternalEtcdGrowsAndNeverTrustsAnEmptiedOne(t *testing.T) {
	t.Parallel()
	url := "http://" + pawl.FreeAddr(t)
	var c cluster
	for id := range 4 {
		c = append(c, newNode(t, id+1, "--etcd", url))
	}
	// Node 1 is a single node at first, and joins the cluster after nodes 2 and 3.
	c[0].flags = nil
	c[:1].start().createTopic("old", []int32{1})
	c[:1].produce("old", 0, "a")
	id := *c[:1].awaitHealthy().ClusterID
	c[0].stop()
	c[1].launch().await("waiting for etcd")
	server := startEtcd(t, url)
	c[2].start()
	c[0].flags = c[1].flags
	c[0].start()
	c[:3].awaitHealthy()
	c[1:3].wantValues("old", 0, "a")

	c[3].start()
	if got := *c.awaitHealthy().ClusterID; got != id {
		t.Errorf("the cluster's id is %s, not %s", got, id)
	}
	c.createTopic("t", []int32{4, 2, 3})
	c.produce("t", 0, "b")
	newNode(t, 4, c[3].flags...).launch().wantExit("node id 4 is in use by the live node at " + c[3].addr)
	c.wantValues("t", 0, "b")

	logs, err := filepath.Glob(filepath.Join(c[3].data, "logs", "t-0*", "*.log"))
	must(t, err)
	server.process.Kill()
	startEtcd(t, url)
	for _, n := range c {
		n.wantExit("it was emptied")
	}
	c[3].launch().wantExit("was it emptied?")
	if left, _ := filepath.Glob(filepath.Join(c[3].data, "logs", "t-0*", "*.log")); len(logs) == 0 || !slices.Equal(left, logs) {
		t.Errorf("of %v, %v are left", logs, left)
	}
}

func TestAnExternalEtcdFromAnOlderCopyCostsNoLog(t *testing.T) {
	t.Parallel()
	server := startEtcd(t, "http://"+pawl.FreeAddr(t))
	c := cluster{newNode(t, 1, "--etcd", server.url), newNode(t, 2, "--etcd", server.url), newNode(t, 3, "--etcd", server.url)}
	c.start().createTopic("old", []int32{1, 2, 3})
	c.produce("old", 0, "a")
	backup := filepath.Join(t.TempDir(), "backup")
	server.process.Kill()
	must(t, os.CopyFS(backup, os.DirFS(server.data)))
	server.start(t)

	// The backup's metadata names a leader that lacks the last record.
	c.awaitHealthy()
	c[0].stop()
	c[1:].produce("old", 0, "b")
	c[1:].createTopic("new", []int32{2, 3})
	c[1:].produce("new", 0, "c")
	c[1:].stop()
	server.process.Kill()
	server.data = backup
	server.start(t)

	c.start()
	eventually(t, "the longest logs to be elected", func() error {
		if out, code := run(t, "topic", "elect", "--unclean", "--all", "--brokers", c[0].addr); code != 0 {
			return errors.New(out)
		}
		return nil
	})
	c.awaitHealthy()
	c.produce("old", 0, "d")
	c.wantValues("old", 0, "a", "b", "d")
	for _, n := range c[1:] {
		n.await("metadata is older")
		n.await("keeping a log")
		if kept, _ := filepath.Glob(filepath.Join(n.data, "logs", "new-0*", "*.log")); len(kept) == 0 {
			t.Errorf("node %d has deleted the newer topic's log", n.id)
		}
	}
}

func TestAnExternalEtcdCanAskForAClientCertificate(t *testing.T) {
	t.Parallel()
	dir, authority := t.TempDir(), authtest.NewAuthority(t)
	file := func(name, text string) string {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
		return filepath.Join(dir, name)
	}
	ca, server, own := file("ca.pem", authority.ChainPEM), authority.Issue("etcd", "127.0.0.1"), authority.Issue("node")
	url := startEtcd(t, "https://"+pawl.FreeAddr(t), "--client-cert-auth", "--trusted-ca-file", ca,
		"--cert-file", file("etcd.pem", server.ChainPEM), "--key-file", file("etcd.key", server.KeyPEM)).url

	n := newNode(t, 1, "--etcd", url)
	n.launch().await("certificate signed by unknown authority")
	n.stop()
	n.flags = append(n.flags, "--etcd-cacert", ca, "--etcd-cert",
		file("node.pem", own.ChainPEM), "--etcd-key", file("node.key", own.KeyPEM))
	cluster{n}.start().createTopic("t", []int32{1})
}
