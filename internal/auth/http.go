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

	"github.com/pawlmq/pawl/internal/settings"
)

const (
	// guessInterval is how long a wrong password holds up the next check. It is well
	// above the time that a check takes, and so hides that too.
	guessInterval = 100 * time.Millisecond
	// maxQueuedChecks is how many may wait their turn. Each holds one of the port's
	// few connections, and a browser opens six.
	maxQueuedChecks = 8
	maxRemembered   = 1024
)

// visitors checks HTTP's passwords one at a time, and remembers the right ones.
type visitors struct {
	queue, turn chan struct{}
	key         []byte

	mu         sync.Mutex
	remembered map[[sha256.Size]byte]bool
}

func newVisitors() *visitors {
	return &visitors{
		queue: make(chan struct{}, maxQueuedChecks), turn: make(chan struct{}, 1),
		key: []byte(rand.Text()), remembered: map[[sha256.Size]byte]bool{},
	}
}

// HTTPTLS returns the HTTP port's TLS, which is the first listener's, or nil.
// It leaves a missing certificate to AdmitHTTP, so that probes need none.
func (g *Guard) HTTPTLS() *tls.Config {
	switch l := g.Listeners[0]; {
	case !l.Encrypts():
		return nil
	case l.TLS.ClientAuth == tls.RequireAndVerifyClientCert:
		return l.certificates.serverConfig(tls.VerifyClientCertIfGiven, nil)
	default:
		return l.certificates.serverConfig(tls.NoClientCert, nil)
	}
}

// AdmitHTTP asks of a request what the first listener asks of a client. If it
// returns false, it has written the refusal.
func (g *Guard) AdmitHTTP(w http.ResponseWriter, r *http.Request) bool {
	status, reason := g.judgeHTTP(r)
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

func (g *Guard) judgeHTTP(r *http.Request) (status int, reason string) {
	l := g.Listeners[0]
	if l.TLS.ClientAuth == tls.RequireAndVerifyClientCert && (r.TLS == nil || len(r.TLS.VerifiedChains) == 0 || subjectOf(r.TLS.VerifiedChains[0][0]) == "") {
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
	host, _, _ := net.SplitHostPort(r.RemoteAddr) // all who have none count as one
	return g.visitors.check(r, g.visitors.fingerprint(u, host, user, password), func() bool {
		return slices.ContainsFunc(l.Mechanisms, func(mechanism string) bool { return u.accepts(account{mechanism, user}, password) })
	})
}

// fingerprint covers the stored credentials, so that a changed password is
// forgotten, and the host, so that no other can try guesses against the memory.
func (v *visitors) fingerprint(u *users, host, user, password string) [sha256.Size]byte {
	text := fmt.Sprintf("%q %q %q", host, user, password)
	for _, mechanism := range []string{settings.Scram256, settings.Scram512} {
		text += fmt.Sprintf(" %x", u.cluster.Credentials(user)[mechanism].StoredKey)
	}
	return [sha256.Size]byte(mac(scram.SHA256, v.key, text))
}

func (v *visitors) knows(fingerprint [sha256.Size]byte) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.remembered[fingerprint]
}

func (v *visitors) check(r *http.Request, fingerprint [sha256.Size]byte, right func() bool) (status int, reason string) {
	const busy = "too many passwords are being tried"
	if v.knows(fingerprint) {
		return http.StatusOK, ""
	}
	select {
	case v.queue <- struct{}{}:
		defer func() { <-v.queue }()
	default:
		return http.StatusTooManyRequests, busy
	}
	select {
	case v.turn <- struct{}{}:
		defer func() { <-v.turn }()
	case <-r.Context().Done():
		return http.StatusTooManyRequests, busy
	}
	if began := time.Now(); !v.knows(fingerprint) && !right() {
		time.Sleep(guessInterval - time.Since(began)) // even if the guesser has hung up
		return http.StatusUnauthorized, "the user is unknown, or the password is wrong"
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if len(v.remembered) >= maxRemembered {
		clear(v.remembered)
	}
	v.remembered[fingerprint] = true
	return http.StatusOK, ""
}
