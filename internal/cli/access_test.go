package cli

import (
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/text/encoding/unicode"

	"github.com/pawlmq/pawl/internal/monitor/parked"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/testkit/authtest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

var adminLogin = []string{
	`sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required username="admin" password="first";`,
	"super.users=User:admin", "sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512", "connection.failed.authentication.delay.ms=0",
}

// startWithPages returns a broker, and a shell that points at its HTTP port.
func startWithPages(t *testing.T, settings ...string) (testBroker, shell) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	b := startCluster(t, testbed.Config{Nodes: 1, Adjust: func(_ int32, cfg *node.Config) { cfg.HTTP = l }}, settings...)
	return b, newShell(t, "--url", l.Addr().String(), "--timeout", "2m")
}

func TestAUserIsSetLogsInAndIsDeleted(t *testing.T) {
	b := startBroker(t, append(adminLogin, "listeners=SASL_PLAINTEXT://127.0.0.1:0")...)
	admin := b.with("--user", "admin", "--password-file", writeFile(t, "\ufefffirst\r\n"))
	b.fails(exitFailed, "--user", "topic", "list")
	b.fails(exitFailed, "ends with a space", "topic", "list", "--user", "admin", "--password-file", writeFile(t, "first \n"))
	admin.fails(exitFailed, "the password is empty", "user", "set", "alice")
	admin.given(" pass word\n").prints("alice: password set", "user", "set", "alice", "--iterations", "5000")
	admin.prints("USER MECHANISM ITERATIONS\nalice SCRAM-SHA-256 5000\nalice SCRAM-SHA-512 5000", "user", "list")

	t.Setenv(passwordVariable, " pass word")
	alice := b.with("--user", "alice")
	for _, mechanism := range []string{"SCRAM-SHA-256", "scram-sha-512"} {
		alice.ok("topic", "list", "--mechanism", mechanism)
	}
	admin.ok("topic", "list", "--mechanism", "PLAIN")
	alice.given("mine").fails(exitFailed, "super.users", "user", "set", "admin")
	alice.ok("topic", "create", "t")
	alice.fails(exitFailed, "super.users", "topic", "elect")

	admin.prints("alice: deleted", "user", "delete", "alice")
	admin.fails(exitFailed, `there is no user "alice"`, "user", "delete", "alice")
	alice.fails(exitFailed, `refused the login of "alice" with SCRAM-SHA-256: the user is unknown`, "topic", "list")
}

func TestTheCommandsSpeakMutualTLS(t *testing.T) {
	t.Parallel()
	ca := authtest.NewAuthority(t)
	b, pages := startWithPages(t,
		append(ca.Settings(ca.Issue("node", "127.0.0.1")), "listeners=SSL://127.0.0.1:0", "ssl.client.auth=required")...)
	own := ca.Issue("alice")
	trust := []string{"--tls-ca", writeFile(t, ca.ChainPEM)}
	both := append([]string{"--tls-cert", writeFile(t, own.ChainPEM), "--tls-key", writeFile(t, own.KeyPEM)}, trust...)

	b.with(both...).given("secret").ok("produce", "t")
	b.with(trust...).prints("secret", "consume", "t", "--exit", "--tls-cert", writeFile(t, own.ChainPEM+own.KeyPEM))
	pages.with(both...).ok("waiting")
	b.fails(exitFailed, "--tls", "topic", "list")
	b.fails(exitFailed, "is not trusted", "topic", "list", "--tls")
	pages.fails(exitFailed, "is not trusted", "waiting", "--tls")
	b.with(trust...).fails(exitFailed, "cannot talk to", "topic", "list")
	b.fails(exitFailed, "holds no PEM certificate", "topic", "list", "--tls-ca", writeFile(t, "text"))
}

func utf16LE(text string) string {
	encoded, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text) // the text is valid
	return encoded
}

func TestAPasswordFileIsUTF8OrWhatItsByteOrderMarkSays(t *testing.T) {
	for _, file := range []string{"hunter2é", "\ufeffhunter2é\r\n", "hunter2é\rnote\r", "hunter2é\n# \xe9", utf16LE("hunter2é\r\n")} {
		if got, err := readPassword(strings.NewReader(file)); got != "hunter2é" || err != nil {
			t.Errorf("%q: got %q and %v", file, got, err)
		}
	}
	for _, file := range []string{"hunter2\xe9\n", utf16LE("hunter2")[2:]} {
		_, err := readPassword(strings.NewReader(file))
		if err == nil || !strings.Contains(err.Error(), "line 1 is not UTF-8") || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v", file, err)
		}
	}
}

func TestPEMFilesMayHaveAByteOrderMarkAndAnyLineEnding(t *testing.T) {
	ca := authtest.NewAuthority(t)
	own := ca.Issue("alice")
	for _, save := range []func(string) string{
		utf16LE, func(text string) string { return "\ufeff" + text }, strings.NewReplacer("\n", "\r").Replace,
	} {
		f := clientFlags{
			tlsCA: writeFile(t, save(ca.ChainPEM)), tlsCert: writeFile(t, save(own.ChainPEM)), tlsKey: writeFile(t, save(own.KeyPEM)),
		}
		_, err := f.tlsConfig()
		must(t, err)
	}
}

func TestWaitingLogsIn(t *testing.T) {
	t.Parallel()
	_, pages := startWithPages(t, append(adminLogin, "listeners=SASL_PLAINTEXT://127.0.0.1:0")...)
	pages.fails(exitFailed, "401", "waiting")
	pages.prints("Node 1 has 0 parked requests.", "waiting", "--user", "admin", "--password-file", writeFile(t, "first"))
}

func TestWaitingShowsWhoWaitsForWhat(t *testing.T) {
	t.Parallel()
	b, pages := startWithPages(t)
	b.ok("topic", "create", "orders", "-p", "6")
	for range 2 {
		b.client(kgo.ConsumeTopics("orders"), kgo.ClientID("red\x1b[31m"),
			kgo.FetchMinBytes(2000), kgo.FetchMaxWait(time.Hour), kgo.DisableFetchSessions())
	}
	b.cluster.Await("two fetches", func() bool {
		found := decode[parked.Page](pages, "waiting").Requests
		return len(found) == 2 && found[0].PartitionCount+found[1].PartitionCount == 12
	})
	out := pages.ok("waiting", "--limit", "1")
	for _, want := range []string{"2 parked requests", "Fetch", `red\x1b[31m`, "orders:0,1,2,3 +2", "0 of 2,000 bytes", "--offset 1"} {
		if !strings.Contains(out, want) {
			t.Errorf("%q is not in\n%s", want, out)
		}
	}
	pages.prints("Node 1 has 0 parked requests.", "waiting", "--filter", "a&b")
}

func TestWaitingSaysWhenItHasNotReachedANode(t *testing.T) {
	t.Parallel()
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("{}")) }))
	defer other.Close()
	s := newShell(t)
	s.fails(exitFailed, "did not answer as a Pawl node does", "waiting", "--url", other.URL)
	s.fails(exitFailed, "no node answers at", "waiting", "--url", deadAddress(t))
	s.fails(exitUsage, "an https one", "waiting", "--url", other.URL, "--tls")
	s.fails(exitUsage, "--limit must be", "waiting", "--url", other.URL, "--limit", "1001")
}
