package load

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
)

// A route is how whole clients reach a topic's cluster.
type route struct {
	addr        string
	certificate string      // the file of the one certificate to trust, or "" for no TLS
	tls         *tls.Config // which trusts that certificate
}

// UseTLS makes the topic's later whole clients connect to a TLS listener, and trust the certificate in that file.
func (t *Topic) UseTLS(addr, certificate string) error {
	text, err := os.ReadFile(certificate)
	if err != nil {
		return err
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(text) {
		return fmt.Errorf("%s holds no certificate", certificate)
	}
	t.route = route{addr, certificate, &tls.Config{RootCAs: roots}}
	return nil
}

func (r route) javaSettings() []string {
	settings := []string{"bootstrap.servers=" + r.addr}
	if r.tls != nil {
		settings = append(settings, "security.protocol=SSL", "ssl.truststore.type=PEM", "ssl.truststore.location="+r.certificate)
	}
	return settings
}

func (r route) kcatFlags() []string {
	flags := []string{"-b", r.addr}
	if r.tls != nil {
		flags = append(flags, "-X", "security.protocol=SSL", "-X", "ssl.ca.location="+r.certificate)
	}
	return flags
}
