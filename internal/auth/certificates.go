package auth

import (
	"cmp"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/settings"
)

// recheckInterval is how often the stores' files are checked for changes.
const recheckInterval = time.Second

// certificates are a listener's key store and trust store. Handshakes look for
// changes to their files, so an idle node does not.
type certificates struct {
	cfg    settings.TLS
	logger *slog.Logger

	// rechecking guards the fields below it.
	rechecking iolock.Mutex
	good       *material
	checked    time.Time
	seen       [sha256.Size]byte // of the files as they were last read, good or not
}

// material is what the stores held at one moment.
type material struct {
	pair        tls.Certificate
	subject     string
	authorities []*x509.Certificate
	pool        *x509.CertPool // nil without a trust store
}

func loadCertificates(cfg settings.TLS, logger *slog.Logger) (*certificates, error) {
	c := &certificates{cfg: cfg, logger: logger, rechecking: iolock.New()}
	_, err := c.reload()
	return c, err
}

// current returns the last good content of the stores.
func (c *certificates) current() *material {
	c.rechecking.Lock()
	defer c.rechecking.Unlock()
	if time.Since(c.checked) >= recheckInterval {
		if changed, err := c.reload(); err != nil {
			c.logger.Warn("the TLS files have changed but cannot be used, so the old ones stay in force", "cause", err.Error())
		} else if changed {
			c.logger.Info("reloaded the TLS files", "subject", c.good.subject, "expires", c.good.pair.Leaf.NotAfter)
		}
	}
	return c.good
}

// reload reads the files. It reports a change, or an error, only once for the same content.
func (c *certificates) reload() (changed bool, err error) {
	c.checked = time.Now()
	keys, keysErr := readStore(c.cfg.Keys)
	key, keyErr := readStore(settings.Store{Path: c.cfg.KeyPath})
	trust, trustErr := readStore(c.cfg.Trust)
	err = cmp.Or(keysErr, keyErr, trustErr)
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %d %s%s%s%v", len(keys), len(key), keys, key, trust, err))
	if sum == c.seen {
		return false, nil
	}
	c.seen = sum
	if err != nil {
		return true, err
	}
	m := new(material)
	if m.pair, err = parseKeyStore(c.cfg, keys, key); err != nil {
		return true, fmt.Errorf("the key store %s: %w", cmp.Or(c.cfg.Keys.Path, "in the settings"), err)
	}
	m.subject = subjectOf(m.pair.Leaf)
	if c.cfg.Trust.Given() {
		if m.authorities, err = parseTrustStore(c.cfg.Trust, trust); err != nil {
			return true, fmt.Errorf("the trust store %s: %w", cmp.Or(c.cfg.Trust.Path, "in the settings"), err)
		}
		m.pool = poolOf(m.authorities)
	}
	if expiry := m.pair.Leaf.NotAfter; time.Now().After(expiry) {
		c.logger.Warn("the TLS certificate has expired", "subject", m.subject, "expired", expiry)
	}
	c.good = m
	return true, nil
}

func poolOf(certificates []*x509.Certificate) *x509.CertPool {
	pool := x509.NewCertPool()
	for _, certificate := range certificates {
		pool.AddCert(certificate)
	}
	return pool
}

// verify checks a chain, leaf first, against the trust store, or else the system's.
func (m *material) verify(chain []*x509.Certificate, usage x509.ExtKeyUsage) error {
	_, err := chain[0].Verify(x509.VerifyOptions{Roots: m.pool, Intermediates: poolOf(chain[1:]), KeyUsages: []x509.ExtKeyUsage{usage}})
	return err
}

// checkBothEnds returns an error if a node with this trust store would refuse this
// certificate, from a client or from a server.
func (m *material) checkBothEnds() error {
	chain, err := x509.ParseCertificates(slices.Concat(m.pair.Certificate...))
	if err == nil {
		err = cmp.Or(m.verify(chain, x509.ExtKeyUsageServerAuth), m.verify(chain, x509.ExtKeyUsageClientAuth))
	}
	if err == nil && m.subject == "" {
		err = errNoSubject
	}
	if err != nil {
		return fmt.Errorf("a node's certificate must be signed by an authority in its "+
			"trust store, for both serverAuth and clientAuth: %w", err)
	}
	return nil
}

// serverConfig returns a Config that takes the current stores for each handshake.
func (c *certificates) serverConfig(clientAuth tls.ClientAuthType, verify func(tls.ConnectionState) error) *tls.Config {
	return &tls.Config{MinVersion: c.cfg.MinVersion, GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		m := c.current()
		return &tls.Config{
			Certificates: []tls.Certificate{m.pair}, ClientAuth: clientAuth, ClientCAs: m.pool, VerifyConnection: verify,
			MinVersion: c.cfg.MinVersion, MaxVersion: c.cfg.MaxVersion,
			// A resumed session would outlive a change of the trust store.
			SessionTicketsDisabled: true,
			// Small first records help a browser to start early, but a Kafka client waits for the whole response.
			DynamicRecordSizingDisabled: true,
		}, nil
	}}
}

// clientConfig returns a Config that shows the current certificate, and accepts
// a server that the current trust store vouches for and that passes check.
func (c *certificates) clientConfig(host string, check func(*x509.Certificate) error) *tls.Config {
	return &tls.Config{
		ServerName: host, MinVersion: c.cfg.MinVersion, MaxVersion: c.cfg.MaxVersion,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &c.current().pair, nil },
		// VerifyConnection verifies the server instead, since RootCAs cannot change.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			return cmp.Or(c.current().verify(state.PeerCertificates, x509.ExtKeyUsageServerAuth), check(state.PeerCertificates[0]))
		},
	}
}

// ServerTLS returns nil for a listener without TLS.
func (l *Listener) ServerTLS() *tls.Config {
	if !l.Encrypts() {
		return nil
	}
	return l.certificates.serverConfig(l.TLS.ClientAuth, nil)
}
