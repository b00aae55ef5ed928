package cluster

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/internal/testkit/authtest"
)

func TestAClusterFormsInAnyOrderAndSaysWhatItWaitsFor(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c[2].launch().await("node 1 at " + c[0].peer)
	c[2].stop()
	c[2].launch()
	c[0].launch().await("node 2 at " + c[1].peer)
	c[1].launch()
	c.awaitReady()
	c.createTopic("t", []int32{1, 2, 3})
	c.produce("t", 0, "a")
	id := *c.awaitHealthy().ClusterID

	// After the first start, any two nodes are a quorum.
	c.stop()
	c[1].launch().await("waiting for a quorum")
	c[1].stop()
	c[1:].start()
	c[0].start()
	c.produce("t", 0, "b")
	c.wantValues("t", 0, "a", "b")
	if *c.awaitHealthy().ClusterID != id {
		t.Error("the cluster's id has changed")
	}
}

func TestFlagsThatCannotWorkAreRefusedBeforeAnythingIsWritten(t *testing.T) {
	t.Parallel()
	for flags, cause := range map[string]string{
		"--peers 1=a":                           `node 1's address "a" is not host:port`,
		"--peers x=a:1":                         `"x" is not a node id`,
		"--peers 1=a:1,1=b:1":                   "node 1 is listed twice",
		"--peers 1=a:1,2=a:1":                   "nodes 1 and 2 have the same address",
		"--peers 1=a:1,2=b:1 --node-id 3":       "does not list this node, whose --node-id is 3",
		"--peers 1=a:1 --etcd http://b:1":       "exclude each other",
		"--peers=":                              "--peers is empty",
		"--peer-listen 127.0.0.1:1":             "--peer-listen needs --peers",
		"--etcd ftp://a:1":                      "is not a URL",
		"--etcd https://a:1 --etcd-cert a.pem":  "--etcd-cert needs --etcd-key",
		"--etcd http://a:1 --etcd-prefix /a/:b": "--etcd-prefix",
	} {
		data := filepath.Join(t.TempDir(), "data")
		out, code := run(t, append([]string{"serve", "--data", data, "--http", ""}, strings.Fields(flags)...)...)
		if _, err := os.Stat(data); code != 2 || !strings.Contains(out, cause) || strings.Count(out, "\n") != 1 || err == nil {
			t.Errorf("%s: want %q, got %d and %q", flags, cause, code, out)
		}
	}
}

func TestANodeThatDoesNotBelongIsRefusedAndHarmsNobody(t *testing.T) {
	t.Parallel()
	c := newCluster(t).start()
	c.createTopic("t", []int32{3})
	c.produce("t", 0, "a")

	duplicate := newNode(t, 3, c[2].flags...)
	duplicate.launch().wantExit("node id 3 is in use")
	cluster{c[0], c[1], duplicate}.introduce(duplicate)
	duplicate.launch().wantExit("node id 3 is in use by the live node at " + c[2].peer)

	fourth := newNode(t, 4)
	append(c[:3:3], fourth).introduce(fourth)
	fourth.launch().wantExit("node 4 is not in the members' --peers")

	stranger := newNode(t, 3)
	cluster{stranger}.introduce(stranger)
	stranger.start()
	cluster{stranger}.createTopic("own", []int32{3})
	cluster{stranger}.produce("own", 0, "x")
	stranger.stop()
	c[2].stop()
	cluster{c[0], c[1], stranger}.introduce(stranger)
	stranger.launch().wantExit("it belongs to another cluster than nodes [1 2] do")
	stranger.flags = nil
	stranger.launch().wantExit("it belongs to a cluster")
	cluster{stranger}.introduce(stranger)
	cluster{stranger}.start().wantValues("own", 0, "x")

	c[2].start()
	c.awaitHealthy()
	c.wantValues("t", 0, "a")
}

func TestAuthenticationNeedsCertificatesForThePeerPort(t *testing.T) {
	t.Parallel()
	n := newCluster(t)[0]
	n.flags = append(n.flags, "--set", "listener.security.protocol.map=PLAINTEXT:SASL_PLAINTEXT", "--set", "sasl.enabled.mechanisms=PLAIN",
		"--set", "sasl.mechanism.inter.broker.protocol=PLAIN", "--set", "listener.name.plaintext.plain.sasl.jaas.config="+
			`org.apache.kafka.common.security.plain.PlainLoginModule required username="node" password="secret" user_node="secret";`)
	n.launch().wantExit("peer port needs mutual TLS")
}

func TestAClusterFormsOverMutualTLS(t *testing.T) {
	t.Parallel()
	c, authority := newCluster(t), authtest.NewAuthority(t)
	for _, n := range c {
		n.flags = append(n.flags, "--set", "listener.security.protocol.map=PLAINTEXT:SSL", "--set", "ssl.client.auth=required")
		for _, setting := range authority.Settings(authority.Issue("node", "127.0.0.1")) {
			n.flags = append(n.flags, "--set", setting)
		}
	}
	c.start()
	k := c.connect(kgo.DialTLSConfig(authority.Client("127.0.0.1", authority.Issue("alice"))), kgo.AllowAutoTopicCreation())
	must(t, k.ProduceSync(k.ctx, &kgo.Record{Topic: "t"}).FirstErr())
}

func TestASingleNodeBecomesNodeOneOfACluster(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	flags := c[0].flags
	c[0].flags, c[1].flags = nil, nil
	c[:2].start()
	c[:1].createTopic("t", []int32{1})
	old, before := c[:1].produce("t", 0, "a"), c[:1].awaitHealthy()
	c[:2].stop()

	c[0].flags, c[1].flags = flags, flags
	c[2].launch()
	c[0].launch().await("waiting for every node")
	c[1].launch().wantExit("both have a single node's data")
	c[0].process.Kill() // it may have seen the conflict too
	c[1].wipe()
	c[1].launch().await("waiting for every node")
	c[0].launch()
	c.awaitReady()

	after := c.awaitHealthy()
	if *after.ClusterID != *before.ClusterID || len(after.Topics) != 1 || after.Topics[0].TopicID != before.Topics[0].TopicID {
		t.Errorf("the metadata went from %+v to %+v", before, after)
	}
	if record := c[1:].produce("t", 0, "b"); record.ProducerID <= old.ProducerID {
		t.Errorf("producer id %d came after %d", record.ProducerID, old.ProducerID)
	}
	c.wantValues("t", 0, "a", "b")
}
