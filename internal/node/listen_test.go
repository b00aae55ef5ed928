package node

import (
	"crypto/tls"
	"strings"
	"testing"

	"github.com/pawlmq/pawl/internal/settings"
)

func TestAListenerIsExposedUnlessItAuthenticatesWithoutShowingPasswords(t *testing.T) {
	for _, c := range []struct {
		listener settings.Listener
		want     string
	}{
		{settings.Listener{Protocol: "PLAINTEXT"}, "no authentication"},
		{settings.Listener{Protocol: "SSL", TLS: settings.TLS{ClientAuth: tls.VerifyClientCertIfGiven}}, "no authentication"},
		{settings.Listener{Protocol: "SASL_PLAINTEXT", Mechanisms: []string{settings.Scram256, settings.Plain}}, "can read passwords"},
		{settings.Listener{Protocol: "SSL", TLS: settings.TLS{ClientAuth: tls.RequireAndVerifyClientCert}}, ""},
		{settings.Listener{Protocol: "SASL_SSL", Mechanisms: []string{settings.Plain}}, ""},
	} {
		if got := exposure(c.listener); !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("%+v gave %q", c.listener, got)
		}
	}
}
