package auth_test

import (
	"context"
	"crypto/pbkdf2"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/sasl"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"
	"go.uber.org/goleak"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/testkit/authtest"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	host = "pawl.invalid"
	jaas = `sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required ` +
		`username="node" password="node-secret" user_admin="admin-secret";`
	allMechanisms = "sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512"
)

var (
	mechanisms = []string{"PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"}
	withSASL   = []string{"listeners=SASL_PLAINTEXT://:9092", jaas, allMechanisms, "super.users=User:admin"}
)

func login(mechanism, user, password string) sasl.Mechanism {
	switch mechanism {
	case "PLAIN":
		return plain.Auth{User: user, Pass: password}.AsMechanism()
	case "SCRAM-SHA-256":
		return scram.Auth{User: user, Pass: password}.AsSha256Mechanism()
	}
	return scram.Auth{User: user, Pass: password}.AsSha512Mechanism()
}

// A loginMethod is how a client logs in. Either of its last two fields may be nil.
type loginMethod struct {
	dial  func(ctx context.Context, network, address string) (net.Conn, error)
	seed  string
	tls   *tls.Config
	login sasl.Mechanism
}

func into(n *nodetest.Node, cfg *tls.Config, login sasl.Mechanism) loginMethod {
	return loginMethod{func(_ context.Context, _, address string) (net.Conn, error) { return n.DialAddr(address) }, n.Addr(), cfg, login}
}

func (w loginMethod) client(t *testing.T, opts ...kgo.Opt) *kgo.Client {
	t.Helper()
	opts = append(opts, kgo.SeedBrokers(w.seed), kgo.Dialer(func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := w.dial(ctx, network, address)
		if err != nil || w.tls == nil {
			return conn, err
		}
		return tls.Client(conn, w.tls), nil
	}))
	if w.login != nil {
		opts = append(opts, kgo.SASL(w.login))
	}
	client, err := kgo.NewClient(opts...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(client.Close)
	return client
}

func (w loginMethod) ping(t *testing.T) error {
	client := w.client(t)
	defer client.Close()
	return client.Ping(t.Context())
}

// roundTrip commits a record that is too large to be copied into a reply, and
// reads it in a group.
func (w loginMethod) roundTrip(t *testing.T, topic string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	client := w.client(t, kgo.AllowAutoTopicCreation(), kgo.TransactionalID(topic), kgo.ProducerBatchCompression(kgo.NoCompression()))
	value := strings.Repeat(topic, 300_000/len(topic))
	if err := errors.Join(client.BeginTransaction(), client.ProduceSync(ctx, &kgo.Record{Topic: topic, Value: []byte(value)}).FirstErr(),
		client.EndTransaction(ctx, kgo.TryCommit)); err != nil {
		t.Fatalf("producing to %s: %v", topic, err)
	}
	fetches := w.client(t, kgo.ConsumeTopics(topic), kgo.ConsumerGroup(topic),
		kgo.FetchIsolationLevel(kgo.ReadCommitted())).PollFetches(ctx)
	if records := fetches.Records(); len(records) != 1 || string(records[0].Value) != value {
		t.Fatalf("consuming %s: %d records, and %v", topic, len(records), fetches.Err())
	}
}

// setPassword stores a credential for one SCRAM mechanism, and returns the refusal.
func (w loginMethod) setPassword(t *testing.T, mechanism, user, password string) error {
	t.Helper()
	set := kmsg.AlterUserSCRAMCredentialsRequestUpsertion{
		Name: user, Mechanism: int8(slices.Index(mechanisms, mechanism)), Iterations: 4096, Salt: []byte(user + " pinch"),
	}
	hash := sha256.New
	if set.Mechanism == 2 {
		hash = sha512.New
	}
	set.SaltedPassword, _ = pbkdf2.Key(hash, password, set.Salt, 4096, hash().Size())
	resp, err := (&kmsg.AlterUserSCRAMCredentialsRequest{
		Upsertions: []kmsg.AlterUserSCRAMCredentialsRequestUpsertion{set},
	}).RequestWith(t.Context(), w.client(t))
	if err != nil {
		t.Fatal(err)
	}
	return kerr.ErrorForCode(resp.Results[0].ErrorCode)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestFranzGoLogsInByEachMechanismOverTLS(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ca := authtest.NewAuthority(t)
		n := nodetest.Start(t, slices.Concat(withSASL, ca.Settings(ca.Issue("node", host)), []string{"listeners=SASL_SSL://:9092"})...)
		for _, mechanism := range mechanisms {
			into(n, ca.Client(host), login(mechanism, "admin", "admin-secret")).roundTrip(t, mechanism)
			wrong := into(n, ca.Client(host), login(mechanism, "admin", "node-secret")).ping(t)
			unknown := into(n, ca.Client(host), login(mechanism, "nobody", "node-secret")).ping(t)
			if !errors.Is(wrong, kerr.SaslAuthenticationFailed) || unknown == nil || wrong.Error() != unknown.Error() {
				t.Errorf("%s: a wrong password gave %v, and an unknown user %v", mechanism, wrong, unknown)
			}
		}
		if into(n, ca.Client(host), nil).ping(t) == nil || into(n, nil, login("PLAIN", "admin", "admin-secret")).ping(t) == nil {
			t.Error("a client got in without SASL, or without TLS")
		}
	})
}

func TestAStoredUserLogsInByItsOwnMechanismAndNewestPassword(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const user, password = "ann, or=änn", "pass\u00a0word" // SASLprep would change it
		n := nodetest.Start(t, withSASL...)
		admin := into(n, nil, login("PLAIN", "admin", "admin-secret"))
		must(t, admin.setPassword(t, "SCRAM-SHA-512", user, "old"))
		must(t, admin.setPassword(t, "SCRAM-SHA-512", user, password))
		if err := admin.setPassword(t, "SCRAM-SHA-512", "node", "new"); !errors.Is(err, kerr.UnacceptableCredential) {
			t.Errorf("changing a password of the settings gave %v", err)
		}
		for _, mechanism := range mechanisms {
			if err := into(n, nil, login(mechanism, user, password)).ping(t); (err == nil) != (mechanism == "SCRAM-SHA-512") {
				t.Errorf("%s gave %v", mechanism, err)
			}
		}
		if into(n, nil, login("SCRAM-SHA-512", user, "old")).ping(t) == nil {
			t.Error("the old password still works")
		}
	})
}

func TestMutualTLSNamesTheUserAndRefusesOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ca, other := authtest.NewAuthority(t), authtest.NewAuthority(t)
		n := nodetest.Start(t, append(ca.Settings(ca.Issue("node", host)),
			"listeners=SSL://:9092", "ssl.client.auth=required", "super.users=User:CN=admin")...)
		ann := into(n, ca.Client(host, ca.Issue("ann")), nil)
		ann.roundTrip(t, "t")
		must(t, into(n, ca.Client(host, ca.Issue("admin")), nil).setPassword(t, "SCRAM-SHA-256", "bob", "x"))
		if err := ann.setPassword(t, "SCRAM-SHA-256", "bob", "y"); !errors.Is(err, kerr.ClusterAuthorizationFailed) {
			t.Errorf("an ordinary user got %v", err)
		}
		for name, cfg := range map[string]*tls.Config{
			"no certificate": ca.Client(host), "another authority's": ca.Client(host, other.Issue("admin")),
			"no subject": ca.Client(host, ca.Issue("", "a.host")),
		} {
			if into(n, cfg, nil).ping(t) == nil {
				t.Errorf("a client with %s got in", name)
			}
		}
	})
}

func TestEachListenerHasItsOwnAddressAndUsers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := nodetest.Start(t, "listeners=OUTSIDE://:9092,INSIDE://:9093",
			"listener.security.protocol.map=OUTSIDE:SASL_PLAINTEXT,INSIDE:SASL_PLAINTEXT",
			"advertised.listeners=OUTSIDE://outside.invalid:19092", "inter.broker.listener.name=INSIDE",
			"sasl.enabled.mechanisms=PLAIN", "listener.name.inside.plain."+jaas,
			`listener.name.outside.plain.sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required user_ann="a";`)
		logins := []sasl.Mechanism{login("PLAIN", "ann", "a"), login("PLAIN", "admin", "admin-secret")}
		for i, want := range []string{"outside.invalid:19092", "outside.invalid:9093"} {
			w := into(n, nil, logins[i])
			w.seed = n.Listeners()[i].Addr
			resp, err := kmsg.NewPtrMetadataRequest().RequestWith(t.Context(), w.client(t))
			must(t, err)
			if told := resp.Brokers[0]; w.seed != want || told.Host+":"+strconv.Itoa(int(told.Port)) != want {
				t.Errorf("the clients of %s are told %+v, not %s", w.seed, told, want)
			}
			w.login = logins[1-i]
			if w.ping(t) == nil {
				t.Errorf("%s took the other's user", w.seed)
			}
		}
	})
}

func TestAClusterReplicatesAndCoordinatesUnderEachKindOfLogin(t *testing.T) {
	for _, mechanism := range append([]string{"certificate"}, mechanisms...) {
		t.Run(mechanism, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ca := authtest.NewAuthority(t)
				settings := ca.Settings(ca.Issue("node", "*."+host))
				w := loginMethod{tls: ca.Client("any."+host, ca.Issue("ann"))}
				if mechanism == "certificate" {
					settings = append(settings, "listeners=SSL://:9092", "ssl.client.auth=required")
				} else {
					settings = append(settings, "listeners=SASL_SSL://:9092", jaas, "sasl.enabled.mechanisms="+mechanism)
					w.login = login(mechanism, "admin", "admin-secret")
				}
				c := nodetest.StartCluster(t, 3, append(settings, "min.insync.replicas=3")...)
				w.dial, w.seed = c.Dial, c.Addr(1)
				for _, topic := range []string{"a", "b", "c"} { // so that some coordinator is not its topic's leader
					w.roundTrip(t, topic)
					c.AwaitInSync(topic, 0, 1, 2, 3)
				}
			})
		})
	}
}

func TestANewUserLogsInToEveryNodeAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := nodetest.StartCluster(t, 3, withSASL...)
		must(t, loginMethod{c.Dial, c.Addr(1), nil, login("PLAIN", "admin", "admin-secret")}.setPassword(t, "SCRAM-SHA-256", "ann", "a"))
		for _, address := range c.Addrs() {
			must(t, loginMethod{c.Dial, address, nil, login("SCRAM-SHA-256", "ann", "a")}.ping(t))
		}
	})
}

func TestANodeThatCannotProveItselfDoesNotReplicate(t *testing.T) {
	ca := authtest.NewAuthority(t)
	for name, spoil := range map[string]func(map[string]string){
		"a wrong password": func(s map[string]string) {
			s["sasl.jaas.config"] = strings.Replace(s["sasl.jaas.config"], "node-secret", "other", 1)
		},
		"an ordinary user": func(s map[string]string) {
			s["sasl.jaas.config"] = `org.apache.kafka.common.security.scram.ScramLoginModule required ` +
				`username=admin password="admin-secret" user_node="node-secret";`
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := nodetest.StartBed(t, testbed.Config{Nodes: 2, Adjust: func(id int32, cfg *node.Config) {
					cfg.Settings = parse(append(ca.Settings(ca.Issue("node", "*."+host)),
						"listeners=SASL_SSL://:9092", jaas, "super.users=User:root", "node.id="+strconv.Itoa(int(id)))...)
					if id == 2 {
						spoil(cfg.Settings)
					}
				}})
				client := loginMethod{
					c.Dial, c.Addr(1), ca.Client("any." + host), login("SCRAM-SHA-256", "admin", "admin-secret"),
				}.client(t)
				create := &kmsg.CreateTopicsRequest{
					Topics: []kmsg.CreateTopicsRequestTopic{{Topic: "t", NumPartitions: 2, ReplicationFactor: 2}}, TimeoutMillis: 1000,
				}
				_, err := client.Broker(1).RetriableRequest(t.Context(), create)
				must(t, err)
				led := int32(slices.IndexFunc(c.View().Topic("t").Partitions, func(p meta.Partition) bool { return p.Leader == 1 }))
				produce := nodetest.ProduceRequest("t", led, nodetest.Batch("x"))
				produce.Topics[0].TopicID = c.View().Topic("t").ID
				_, _ = client.Broker(1).Request(t.Context(), produce) // it waits for node 2 in vain
				c.AwaitInSync("t", led, 1)
				// A leader that refuses a login is not silent, so the refused node must not take over.
				for i, p := range c.View().Topic("t").Partitions {
					if p.Leader != p.Replicas[0] {
						t.Errorf("partition %d moved from node %d to node %d", i, p.Replicas[0], p.Leader)
					}
				}
			})
		})
	}
}

// Over real sockets, since the port that nodes use is not the first.
func TestNodesUseTheInterBrokerListener(t *testing.T) {
	ca := authtest.NewAuthority(t)
	c := nodetest.StartBed(t, testbed.Config{
		Nodes: 2, Sockets: true, Adjust: func(_ int32, cfg *node.Config) { cfg.DialNode = nil },
		Settings: parse(append(ca.Settings(ca.Issue("node", "127.0.0.1")), jaas, "ssl.client.auth=required",
			"listeners=SASL_SSL://127.0.0.1:0,SSL://127.0.0.1:0", "security.inter.broker.protocol=SSL", "min.insync.replicas=2")...),
	})
	loginMethod{
		new(net.Dialer).DialContext, c.Addr(1), ca.Client("127.0.0.1"), login("SCRAM-SHA-256", "admin", "admin-secret"),
	}.roundTrip(t, "t")
}

func TestANodeThatNobodyCouldLogInToDoesNotStart(t *testing.T) {
	ca := authtest.NewAuthority(t)
	serverOnly := ca.Sign(&x509.Certificate{
		Subject: pkix.Name{CommonName: "node"}, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	})
	for want, settings := range map[string][]string{
		"there is no user: name the first": {"listeners=SASL_PLAINTEXT://:1"},
		"a username and a password": {
			"listeners=SASL_PLAINTEXT://:1", strings.NewReplacer("username", "user_a", " password", " user_b").Replace(jaas),
		},
		"for both serverAuth and clientAuth": append(ca.Settings(serverOnly), "listeners=SSL://:1", "ssl.client.auth=required"),
		"missing":                            {"listeners=SSL://:1", "ssl.keystore.location=" + t.TempDir() + "/missing"},
	} {
		synctest.Test(t, func(t *testing.T) {
			bed, err := testbed.Start(t.Context(), testbed.Config{Nodes: 2, Settings: parse(settings...)})
			if err == nil {
				bed.Close()
			}
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		})
	}
}

func parse(settings ...string) map[string]string {
	parsed := map[string]string{}
	for _, setting := range settings {
		key, value, _ := strings.Cut(setting, "=")
		parsed[key] = value
	}
	return parsed
}
