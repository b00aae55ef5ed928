package auth

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/xdg-go/scram"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
	"github.com/pawlmq/pawl/internal/settings"
)

const (
	// guessInterval is how long a wrong password delays the next check. It is well
	// above the time that a check takes, and so also hides that time.
	guessInterval = 100 * time.Millisecond
	// maxQueuedChecks is how many password checks may wait. Each holds one of the port's
	// few connections, and a browser opens six.
	maxQueuedChecks = 8
	maxRemembered   = 1024
)

// A passwordChecker checks HTTP's passwords one at a time, and remembers the right ones.
type passwordChecker struct {
	queue    chan struct{} // has an element for each check that waits or runs
	checking iolock.Mutex
	key      []byte

	mu         sync.Mutex
	remembered map[[sha256.Size]byte]bool
}

func newPasswordChecker() *passwordChecker {
	return &passwordChecker{
		queue: make(chan struct{}, maxQueuedChecks), checking: iolock.New(),
		key: []byte(rand.Text()), remembered: map[[sha256.Size]byte]bool{},
	}
}

// HTTPTLS returns the HTTP port's TLS, which is the first listener's, or nil.
// It leaves a missing certificate to AdmitHTTP, so that probes need none.
func (g *Guard) HTTPTLS() *tls.Config {
	l := g.Listeners[0]
	switch {
	case !l.Encrypts():
		return nil
	case l.TLS.ClientAuth == tls.RequireAndVerifyClientCert:
		return l.certificates.serverConfig(tls.VerifyClientCertIfGiven, nil)
	default:
		return l.certificates.serverConfig(tls.NoClientCert, nil)
	}
}

// AdmitHTTP authenticates a request as the first listener would a client. If it
// returns false, it has written the refusal.
func (g *Guard) AdmitHTTP(w http.ResponseWriter, r *http.Request) bool {
	status, reason := g.authenticateHTTP(r)
	switch status {
	case http.StatusOK:
		return true
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", `Basic realm="Pawl", charset="UTF-8"`)
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	}
	http.Error(w, reason, status)
	return false
}

func (g *Guard) authenticateHTTP(r *http.Request) (status int, reason string) {
	l := g.Listeners[0]
	if l.TLS.ClientAuth == tls.RequireAndVerifyClientCert &&
		(r.TLS == nil || len(r.TLS.VerifiedChains) == 0 || subjectOf(r.TLS.VerifiedChains[0][0]) == "") {
		return http.StatusForbidden, "this port needs a client certificate"
	}
	if len(l.Mechanisms) == 0 {
		return http.StatusOK, ""
	}
	user, password, given := r.BasicAuth()
	if !given || len(user) > settings.MaxUserBytes || len(password) > settings.MaxPasswordBytes {
		return http.StatusUnauthorized, "this port needs the name and the password of a SASL user"
	}
	u := l.users.Load()
	if u == nil {
		return http.StatusServiceUnavailable, "the node is starting"
	}
	host, _, _ := net.SplitHostPort(r.RemoteAddr) // clients without an address share the empty host
	return g.httpPasswords.check(r, g.httpPasswords.fingerprint(u, host, user, password), func() bool {
		return slices.ContainsFunc(l.Mechanisms, func(mechanism string) bool { return u.accepts(account{mechanism, user}, password) })
	})
}

// fingerprint covers the stored credentials, so that a changed password is forgotten.
// It covers the host too, so that other hosts cannot test guesses against what is remembered.
func (c *passwordChecker) fingerprint(u *users, host, user, password string) [sha256.Size]byte {
	text := fmt.Sprintf("%q %q %q", host, user, password)
	for _, mechanism := range []string{settings.Scram256, settings.Scram512} {
		text += fmt.Sprintf(" %x", u.cluster.Credentials(user)[mechanism].StoredKey)
	}
	return [sha256.Size]byte(mac(scram.SHA256, c.key, text))
}

func (c *passwordChecker) knows(fingerprint [sha256.Size]byte) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.remembered[fingerprint]
}

func (c *passwordChecker) check(r *http.Request, fingerprint [sha256.Size]byte, isCorrect func() bool) (status int, reason string) {
	const busy = "too many passwords are being tried"
	if c.knows(fingerprint) {
		return http.StatusOK, ""
	}
	select {
	case c.queue <- struct{}{}:
		defer func() { <-c.queue }()
	default:
		return http.StatusTooManyRequests, busy
	}
	if !c.checking.LockUnless(r.Context().Done()) {
		return http.StatusTooManyRequests, busy
	}
	defer c.checking.Unlock()
	began := time.Now()
	if !c.knows(fingerprint) && !isCorrect() {
		time.Sleep(guessInterval - time.Since(began)) // even if the guesser has hung up
		return http.StatusUnauthorized, "the user is unknown, or the password is wrong"
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.remembered) >= maxRemembered {
		clear(c.remembered)
	}
	c.remembered[fingerprint] = true
	return http.StatusOK, ""
}
