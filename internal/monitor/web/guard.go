package web

import (
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"
)

// policy lets the page load its own files and ask its own node, and nothing else.
// Trusted Types make the browser refuse any text that is used as markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

func withSafeHeaders(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", policy)
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Referrer-Policy", "no-referrer")
		h.Set("Cache-Control", "no-store")
		next.ServeHTTP(w, r)
	})
}

// onlyLocalNames stops DNS rebinding, in which a web site points its own name at
// loopback so that its visitors' browsers let it read what is served there.
func onlyLocalNames(next http.Handler) http.Handler {
	machine, _ := os.Hostname() // without one, the other names still work
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		name := strings.TrimSuffix(strings.ToLower((&url.URL{Host: r.Host}).Hostname()), ".")
		_, notAddress := netip.ParseAddr(name)
		if notAddress == nil || name == "" || name == "localhost" || strings.HasSuffix(name, ".localhost") ||
			strings.EqualFold(name, machine) {
			next.ServeHTTP(w, r)
			return
		}
		http.Error(w, "this port is on loopback, so the Host header must be localhost, an IP address or this machine's name",
			http.StatusForbidden)
	})
}

func (s *Server) authenticated(next http.Handler) http.Handler {
	if s.cfg.Admit == nil {
		return next
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case s.node.Load() == nil: // the users are in its metadata
			refuseUnready(w)
		case s.cfg.Admit(w, r):
			next.ServeHTTP(w, r)
		}
	})
}

func refuseUnready(w http.ResponseWriter) {
	http.Error(w, "the node is starting or stopping", http.StatusServiceUnavailable)
}
