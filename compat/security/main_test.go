package security

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pawlmq/pawl/compat/internal/pawl"
	"github.com/pawlmq/pawl/compat/internal/process"
)

func TestMain(m *testing.M) { pawl.Main(m) }

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

// run returns a program's output. Its error holds the program's log.
func run(t *testing.T, input string, line ...string) (string, error) {
	var stdout, stderr bytes.Buffer
	ctx := pawl.Bounded(t)
	cmd := exec.CommandContext(ctx, line[0], line[1:]...)
	cmd.Env = []string{} // with no HOME, kcat finds no kcat.conf
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &stdout, &stderr
	err := cmd.Run()
	if ctx.Err() != nil {
		t.Fatalf("%s hung:\n%.4000s", line[0], &stderr)
	} else if err != nil {
		return stdout.String(), fmt.Errorf("%s: %w\n%.4000s", filepath.Base(line[0]), err, &stderr)
	}
	return stdout.String(), nil
}

// certificates is a directory with ca.crt, and for each of node, operator and app,
// NAME.key, NAME.crt and NAME.p12.
type certificates string

func (c certificates) file(name string) string { return filepath.Join(string(c), name) }

const storePassword = "store-secret"

func makeCertificates(t *testing.T) certificates {
	c, openssl := certificates(t.TempDir()), must(process.Find("openssl", "openssl"))(t)
	issue := func(name, subject string, more ...string) {
		key, certificate := c.file(name+".key"), c.file(name+".crt")
		must(run(t, "", append([]string{openssl, "req", "-x509", "-newkey",
			"ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc", "-days", "2",
			"-subj", subject, "-keyout", key, "-out", certificate}, more...)...))(t)
		must(run(t, "", openssl, "pkcs12", "-export", "-in", certificate, "-inkey",
			key, "-passout", "pass:"+storePassword, "-out", c.file(name+".p12")))(t)
	}
	issue("ca", "/CN=authority")
	for _, name := range []string{"node", "operator", "app"} {
		issue(name, "/C=DE/O=Firm, Inc./CN="+name, "-CA", c.file("ca.crt"), "-CAkey", c.file("ca.key"),
			"-addext", "basicConstraints=CA:FALSE", "-addext", "subjectAltName=IP:127.0.0.1")
	}
	return c
}

// A way is one combination of listener and credentials with which a client connects.
type way struct {
	name, address, protocol   string
	certificate               string // the name of the client's certificate, if it presents one
	mechanism, user, password string
	refused                   bool
}

const scramModule = "org.apache.kafka.common.security.scram.ScramLoginModule required "

// startNodes starts one node that only encrypts, and one that authenticates on
// three listeners. The ways with SCRAM are for the user ann, who is yet to be made.
func startNodes(t *testing.T, c certificates) (ways []way, admin, operator way) {
	encrypting := pawl.Start(t, pawl.Options{Settings: []string{
		"listeners=SSL://127.0.0.1:0", "ssl.keystore.location=" + c.file("node.crt"),
		"ssl.key.location=" + c.file("node.key"), "offsets.topic.num.partitions=1",
	}})
	var free []string
	for len(free) < 2 {
		if address := must(process.FreeAddr())(t); !slices.Contains(free, address) {
			free = append(free, address)
		}
	}
	mutual, bare := free[0], free[1]
	guarded := pawl.Start(t, pawl.Options{Settings: []string{
		"listeners=SASL_SSL://127.0.0.1:0,SSL://" + mutual + ",SASL_PLAINTEXT://" + bare, "listener.name.ssl.ssl.client.auth=required",
		"ssl.keystore.location=" + c.file("node.p12"),
		"ssl.keystore.password=" + storePassword, "ssl.truststore.location=" + c.file("ca.crt"),
		"sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
		"sasl.jaas.config=" + scramModule + `username="admin" password="admin-secret";`,
		`super.users=User:admin;User:CN=operator,O=Firm\, Inc.,C=DE`, "offsets.topic.num.partitions=1",
	}})
	ways = []way{
		{name: "tls", address: encrypting.Addr, protocol: "SSL"},
		{name: "mutual", address: mutual, protocol: "SSL", certificate: "app"},
		{"plain", guarded.Addr, "SASL_SSL", "", "PLAIN", "admin", "admin-secret", false},
		{"scram-256", guarded.Addr, "SASL_SSL", "", "SCRAM-SHA-256", "ann", "ann-secret", false},
		{"scram-512", bare, "SASL_PLAINTEXT", "", "SCRAM-SHA-512", "ann", "ann-secret", false},
		{"wrong-plain", bare, "SASL_PLAINTEXT", "", "PLAIN", "admin", "wrong", true},
		{"wrong-scram", guarded.Addr, "SASL_SSL", "", "SCRAM-SHA-512", "ann", "wrong", true},
	}
	admin, operator = ways[2], ways[1]
	admin.mechanism, operator.certificate = "SCRAM-SHA-256", "operator"
	return ways, admin, operator
}

func writeFile(t *testing.T, lines ...string) string {
	path := filepath.Join(t.TempDir(), "client.properties")
	must(path, os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o600))(t)
	return path
}
