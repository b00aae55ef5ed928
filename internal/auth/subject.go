package auth

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/asn1"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"unicode/utf8"
)

var errNoSubject = errors.New("the certificate has no subject, and so names no user")

// CertificateUser returns the user whom a client's verified certificate names,
// or "" if it showed none.
func CertificateUser(state tls.ConnectionState) (string, error) {
	if len(state.VerifiedChains) == 0 {
		return "", nil
	}
	if subject := subjectOf(state.VerifiedChains[0][0]); subject != "" {
		return subject, nil
	}
	return "", errNoSubject
}

// keywords are RFC 2253's names of attributes.
var keywords = map[string]string{
	"2.5.4.3": "CN", "2.5.4.6": "C", "2.5.4.7": "L", "2.5.4.8": "ST", "2.5.4.9": "STREET", "2.5.4.10": "O", "2.5.4.11": "OU",
	"0.9.2342.19200300.100.1.25": "DC", "0.9.2342.19200300.100.1.1": "UID",
}

// attributeSET is decoded as a set because of how its name ends.
type attributeSET []struct {
	Type  asn1.ObjectIdentifier
	Value asn1.RawValue
}

// subjectOf writes a certificate's subject as Java does, so that Kafka's
// super.users carry over. Go's own String reorders it, and has other keywords.
func subjectOf(certificate *x509.Certificate) string {
	var sets []attributeSET
	if _, err := asn1.Unmarshal(certificate.RawSubject, &sets); err != nil {
		return ""
	}
	var parts []string
	for _, set := range slices.Backward(sets) {
		var attributes []string
		for _, attribute := range set {
			var text string
			_, err := asn1.Unmarshal(attribute.Value.FullBytes, &text)
			name, known := keywords[attribute.Type.String()]
			if !known {
				name = attribute.Type.String()
			}
			text = escape(text)
			if !known || err != nil {
				text = "#" + hex.EncodeToString(attribute.Value.FullBytes)
			}
			attributes = append(attributes, name+"="+text)
		}
		parts = append(parts, strings.Join(attributes, "+"))
	}
	return strings.Join(parts, ",")
}

// escape keeps one attribute's value from passing for several attributes.
func escape(value string) string {
	var out strings.Builder
	start, end := len(value)-len(strings.TrimLeft(value, " \r")), len(strings.TrimRight(value, " \r"))
	for i := range len(value) {
		switch c := value[i]; {
		case c == 0:
			out.WriteString(`\00`)
		case i < start || i >= end || c < utf8.RuneSelf && strings.ContainsRune(`,=+<>#;"\`, rune(c)):
			out.Write([]byte{'\\', c})
		default:
			out.WriteByte(c)
		}
	}
	return out.String()
}
