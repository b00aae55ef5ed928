// Package authtest makes TLS certificates for Pawl's own tests. They are valid both in real time and in a
// synctest bubble. It imports no other package of Pawl.
package authtest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"testing"
	"time"
)

// A Pair is a certificate and its key.
type Pair struct {
	tls.Certificate
	ChainPEM, KeyPEM string
}

// An Authority signs certificates.
type Authority struct {
	Pair
	t testing.TB
}

// NewAuthority returns a certificate authority with a self-signed certificate.
func NewAuthority(t testing.TB) *Authority {
	t.Helper()
	a := &Authority{t: t}
	a.Pair = a.Sign(&x509.Certificate{
		Subject: pkix.Name{CommonName: "authority"}, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	})
	return a
}

// Issue returns a certificate for the user "CN=name". It is valid for a client, and for a server on hosts.
func (a *Authority) Issue(name string, hosts ...string) Pair {
	a.t.Helper()
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	return a.Sign(template)
}

// Sign signs template with a new key. A template without a lifetime is valid from 1999 to 2199.
func (a *Authority) Sign(template *x509.Certificate) Pair {
	a.t.Helper()
	must := func(err error) {
		if err != nil {
			a.t.Fatalf("making a certificate: %v", err)
		}
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(err)
	if template.NotAfter.IsZero() {
		template.NotBefore, template.NotAfter = time.Date(1999, 1, 1, 0, 0, 0, 0, time.UTC), time.Date(2199, 1, 1, 0, 0, 0, 0, time.UTC)
	}
	parent, signer := a.Leaf, a.PrivateKey
	if parent == nil {
		parent, signer = template, key
	}
	der, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signer)
	must(err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	must(err)
	chainPEM, keyPEM := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), pem.EncodeToMemory(
		&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})
	pair, err := tls.X509KeyPair(chainPEM, keyPEM)
	must(err)
	return Pair{pair, string(chainPEM), string(keyPEM)}
}

// Client returns the Config of a client that trusts a, expects the server to be host, and presents the
// certificate in shown, if there is one.
func (a *Authority) Client(host string, shown ...Pair) *tls.Config {
	cfg := &tls.Config{ServerName: host, RootCAs: x509.NewCertPool()}
	cfg.RootCAs.AddCert(a.Leaf)
	for _, pair := range shown {
		cfg.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair.Certificate, nil }
	}
	return cfg
}

// Settings returns the keystore and truststore settings, as "key=value", of a node that presents pair and
// trusts a.
func (a *Authority) Settings(pair Pair) []string {
	return []string{
		"ssl.keystore.certificate.chain=" + pair.ChainPEM, "ssl.keystore.key=" + pair.KeyPEM, "ssl.truststore.certificates=" + a.ChainPEM,
	}
}
