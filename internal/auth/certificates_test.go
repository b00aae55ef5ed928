package auth_test

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"software.sslmate.com/src/go-pkcs12"

	"github.com/pawlmq/pawl/internal/auth"
	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/testkit/authtest"
)

func newGuard(t *testing.T, log *strings.Builder, given ...string) (*auth.Guard, error) {
	t.Helper()
	set, err := settings.New(parse(given...))
	must(t, err)
	return auth.New(set.Broker().Security, slog.New(slog.NewTextHandler(log, nil)))
}

func mustGuard(t *testing.T, given ...string) *auth.Guard {
	t.Helper()
	g, err := newGuard(t, new(strings.Builder), given...)
	must(t, err)
	return g
}

// serverName does a TLS handshake, and returns the common name that the server showed.
func serverName(server, client *tls.Config) (string, error) {
	near, far := wire.Pipe()
	served := make(chan error)
	go func() { served <- tls.Server(far, server).Handshake() }()
	conn := tls.Client(near, client)
	if err := cmp.Or(conn.Handshake(), <-served); err != nil {
		return "", err
	}
	return conn.ConnectionState().PeerCertificates[0].Subject.CommonName, nil
}

func write(t *testing.T, path, content string) string {
	t.Helper()
	must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func TestChangedFilesAreTakenOnlyOnceTheyAreWhole(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		ca, next := authtest.NewAuthority(t), authtest.NewAuthority(t)
		old, fresh := ca.Issue("old", host), ca.Issue("fresh", host)
		chain, key := write(t, filepath.Join(dir, "chain"), old.ChainPEM), write(t, filepath.Join(dir, "key"), old.KeyPEM)
		trust := write(t, filepath.Join(dir, "trust"), ca.ChainPEM)
		var log strings.Builder
		g, err := newGuard(t, &log, "listeners=SSL://:1", "ssl.client.auth=required",
			"ssl.keystore.location="+chain, "ssl.key.location="+key, "ssl.truststore.location="+trust)
		must(t, err)
		server, ann := g.Listeners[0].ServerTLS(), ca.Client(host, ca.Issue("ann"))
		ann.ClientSessionCache = tls.NewLRUClientSessionCache(1)
		for i, step := range []struct{ path, content, want string }{
			{chain, "", "old"}, {chain, fresh.ChainPEM[:100], "old"},
			{chain, fresh.ChainPEM, "old"}, {chain, fresh.ChainPEM + ca.ChainPEM[:100], "old"},
			{key, fresh.KeyPEM, "old"}, {chain, fresh.ChainPEM + ca.ChainPEM, "fresh"}, {trust, "", "fresh"}, {trust, next.ChainPEM, ""},
		} {
			write(t, step.path, step.content)
			for range 2 {
				time.Sleep(time.Second)
				if got, err := serverName(server, ann); got != step.want {
					t.Errorf("after step %d, got %q and %v, want %q", i, got, err, step.want)
				}
			}
		}
		must(t, os.Remove(key))
		time.Sleep(time.Second)
		if _, err := serverName(server, ca.Client(host, next.Issue("bob"))); err != nil ||
			strings.Count(log.String(), "old ones stay in force") != 7 {
			t.Errorf("got %v, and the log should name each bad state once:\n%s", err, &log)
		}
	})
}

func TestStoresAreReadInEachFormThatPeopleHave(t *testing.T) {
	ca := authtest.NewAuthority(t)
	pair := ca.Issue("node", host)
	file := func(content string) string { return write(t, filepath.Join(t.TempDir(), "store"), content) }
	keys, err := pkcs12.Modern.Encode(pair.PrivateKey, pair.Leaf, []*x509.Certificate{ca.Leaf}, "hunter2")
	must(t, err)
	trust, err := pkcs12.Modern.EncodeTrustStore([]*x509.Certificate{ca.Leaf}, "hunter2")
	must(t, err)
	const location = "ssl.keystore.location="
	oneLine := strings.NewReplacer("\n", " ").Replace
	for i, c := range []struct {
		given   []string
		refusal string
	}{
		{[]string{location + file("Bag Attributes\r\n"+strings.ReplaceAll(pair.KeyPEM+ca.ChainPEM+pair.ChainPEM, "\n", "\r\n"))}, ""},
		{[]string{"ssl.keystore.key=" + oneLine(pair.KeyPEM), "ssl.keystore.certificate.chain=" + oneLine(pair.ChainPEM)}, ""},
		{[]string{location + file(string(keys)), "ssl.keystore.password=hunter2", "ssl.truststore.certificates=",
			"ssl.truststore.location=" + file(string(trust)), "ssl.truststore.password=hunter2"}, ""},
		{[]string{location + file(string(keys)), "ssl.keystore.password=hunter22"}, "password incorrect"},
		{[]string{location + file("\xfe\xed\xfe\xed\x00\x00\x00\x02")}, "keytool -importkeystore -srckeystore "},
		{[]string{location + file(pair.ChainPEM+strings.ReplaceAll(pair.KeyPEM, "PRIVATE", "ENCRYPTED PRIVATE"))}, "openssl pkey"},
		{[]string{location + file(pair.ChainPEM)}, "0 private keys and 1 certificates"},
		{[]string{location + file(pair.ChainPEM+ca.KeyPEM)}, "belongs to none"},
		{[]string{location + file("hunter2")}, "neither PEM nor PKCS12"},
		{[]string{location + t.TempDir()}, "not a regular file"},
		{[]string{location + pair.KeyPEM}, "a location holds PEM text"},
		{[]string{location + file(strings.Repeat("x", 4<<20+1))}, "over the limit"},
	} {
		g, err := newGuard(t, new(strings.Builder), append([]string{
			"listeners=SSL://:1", "ssl.client.auth=required", "ssl.truststore.certificates=" + ca.ChainPEM,
		}, c.given...)...)
		if err == nil {
			_, err = serverName(g.Listeners[0].ServerTLS(), ca.Client(host, ca.Issue("ann")))
		}
		if (err == nil) != (c.refusal == "") ||
			err != nil && (!strings.Contains(err.Error(), c.refusal) || strings.Contains(err.Error(), "hunter2")) {
			t.Errorf("case %d: got %v, want %q", i, err, c.refusal)
		}
	}
}

func TestOnlyTheEnabledVersionsOfTLSAreSpoken(t *testing.T) {
	ca := authtest.NewAuthority(t)
	for enabled, want := range map[string]uint16{"TLSv1.3": tls.VersionTLS13, "TLSv1.2,TLSv1.1": tls.VersionTLS12} {
		g := mustGuard(t, append(ca.Settings(ca.Issue("node", host)), "listeners=SSL://:1", "ssl.enabled.protocols="+enabled)...)
		for version := uint16(tls.VersionTLS11); version <= tls.VersionTLS13; version++ {
			client := ca.Client(host)
			client.MinVersion, client.MaxVersion = version, version
			if _, err := serverName(g.Listeners[0].ServerTLS(), client); (err == nil) != (version == want) {
				t.Errorf("with %s, %s gave %v", enabled, tls.VersionName(version), err)
			}
		}
	}
}

func TestASubjectIsWrittenAsJavaWritesIt(t *testing.T) {
	ca := authtest.NewAuthority(t)
	cn, o := asn1.ObjectIdentifier{2, 5, 4, 3}, asn1.ObjectIdentifier{2, 5, 4, 10}
	dc := asn1.ObjectIdentifier{0, 9, 2342, 19200300, 100, 1, 25}
	email := pkix.AttributeTypeAndValue{
		Type: asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 1}, Value: asn1.RawValue{Tag: asn1.TagIA5String, Bytes: []byte("a@b")},
	}
	for want, names := range map[string][]pkix.AttributeTypeAndValue{
		"O=Firm,CN=Änn":                    {{Type: cn, Value: "Änn"}, {Type: o, Value: "Firm"}},
		`CN=\ admin\,O\=Firm\\\ ,DC=com`:   {{Type: dc, Value: "com"}, {Type: cn, Value: ` admin,O=Firm\ `}},
		"1.2.840.113549.1.9.1=#1603614062": {email},
	} {
		leaf := ca.Sign(&x509.Certificate{Subject: pkix.Name{ExtraNames: names}}).Leaf
		if got, err := auth.CertificateUser(tls.ConnectionState{VerifiedChains: [][]*x509.Certificate{{leaf}}}); got != want {
			t.Errorf("got %q and %v, want %q", got, err, want)
		}
	}
}

func TestThePeerPortTakesOnlyNodesCertificates(t *testing.T) {
	ca := authtest.NewAuthority(t)
	ends := func(pair authtest.Pair) (server, client *tls.Config) {
		server, client, err := mustGuard(t,
			append(ca.Settings(pair), "listeners=SASL_PLAINTEXT://:1", "super.users=User:CN=node2")...).PeerTLS()
		must(t, err)
		return server, client
	}
	server, client := ends(ca.Issue("node", host))
	for name, want := range map[string]bool{"node": true, "node2": true, "ann": false} {
		pair := ca.Issue(name, host)
		_, asClient := serverName(server, ca.Client(host, pair))
		_, asServer := serverName(&tls.Config{Certificates: []tls.Certificate{pair.Certificate}}, client)
		if (asClient == nil) != want || (asServer == nil) != want {
			t.Errorf("%s got %v as a client, and %v as a server", name, asClient, asServer)
		}
	}
	forged := authtest.NewAuthority(t).Issue("node", host)
	_, asClient := serverName(server, ca.Client(host, forged))
	_, asServer := serverName(&tls.Config{Certificates: []tls.Certificate{forged.Certificate}}, client)
	_, anonymous := serverName(server, ca.Client(host))
	_, _, unset := mustGuard(t, "listeners=SASL_PLAINTEXT://:1").PeerTLS()
	if asClient == nil || asServer == nil || anonymous == nil || unset == nil {
		t.Errorf("got %v, %v, %v and %v, want four refusals", asClient, asServer, anonymous, unset)
	}
}

func TestANodeChecksAnothersHostNameUnlessToldNotTo(t *testing.T) {
	ca := authtest.NewAuthority(t)
	for algorithm, want := range map[string]bool{"https": false, "": true} {
		g := mustGuard(t, append(ca.Settings(ca.Issue("node", host)),
			"listeners=SSL://:1", "ssl.endpoint.identification.algorithm="+algorithm)...)
		near, far := wire.Pipe()
		go func() { _ = tls.Server(far, g.Listeners[0].ServerTLS()).Handshake() }()
		if _, err := g.Connect(t.Context(), near, "elsewhere.invalid:1"); (err == nil) != want {
			t.Errorf("with %q, got %v", algorithm, err)
		}
	}
}
