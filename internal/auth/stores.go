package auth

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"

	"software.sslmate.com/src/go-pkcs12"

	"github.com/pawlmq/pawl/internal/settings"
)

const maxStoreBytes = 4 << 20

func readStore(store settings.Store) ([]byte, error) {
	if store.Path == "" {
		return []byte(store.PEM), nil
	}
	if strings.Contains(store.Path, pemBegin) { // an error would quote the key
		return nil, errors.New("a location holds PEM text: that belongs in ssl.keystore.key, ssl.keystore.certificate.chain " +
			"or ssl.truststore.certificates")
	}
	if info, err := os.Stat(store.Path); err == nil && !info.Mode().IsRegular() { // a pipe would hold up every handshake
		return nil, fmt.Errorf("%s is not a regular file", store.Path)
	}
	f, err := os.Open(store.Path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }() // it was only read
	content, err := io.ReadAll(io.LimitReader(f, maxStoreBytes+1))
	if len(content) > maxStoreBytes {
		return nil, fmt.Errorf("%s is over the limit of %d bytes", store.Path, maxStoreBytes)
	}
	return content, err
}

// isPKCS12 tells PKCS12 from PEM by the content, since a Java store's file name and
// configured type are often wrong.
func isPKCS12(store settings.Store, content []byte) (bool, error) {
	const jks, jceks, derSequence = "\xfe\xed\xfe\xed", "\xce\xce\xce\xce", "\x30"
	switch {
	case bytes.HasPrefix(content, []byte(jks)), bytes.HasPrefix(content, []byte(jceks)):
		return false, errors.New("it is in Java's own format; convert it with: " + settings.ConvertStore(store.Path))
	case bytes.Contains(content, []byte(pemBegin)):
		return false, nil
	case bytes.HasPrefix(content, []byte(derSequence)):
		return true, nil
	}
	return false, errors.New("it is neither PEM nor PKCS12")
}

const pemBegin = "-----BEGIN "

// pemBlock is laxer than encoding/pem: a properties file joins a block's lines.
var pemBlock = regexp.MustCompile(`(?s)-----BEGIN ([A-Z0-9 ]+)-----(.*?)-----END [A-Z0-9 ]+-----`)

// parsePEM returns the certificates and the keys in text.
func parsePEM(text []byte) (certificates []*x509.Certificate, keys []crypto.PrivateKey, err error) {
	blocks := pemBlock.FindAllSubmatch(text, -1)
	if len(blocks) != bytes.Count(text, []byte("-----BEGIN")) {
		return nil, nil, errors.New("a PEM block is cut short")
	}
	for _, block := range blocks {
		kind := string(block[1])
		if kind == "ENCRYPTED PRIVATE KEY" || bytes.Contains(block[2], []byte("Proc-Type:")) {
			return nil, nil, errors.New("its key is encrypted; convert it with: openssl pkey -in encrypted.pem -out key.pem")
		}
		der, err := base64.StdEncoding.DecodeString(string(bytes.Join(bytes.Fields(block[2]), nil)))
		var parsed any
		switch {
		case err != nil:
		case kind == "CERTIFICATE":
			parsed, err = x509.ParseCertificate(der)
		case kind == "PRIVATE KEY":
			parsed, err = x509.ParsePKCS8PrivateKey(der)
		case kind == "RSA PRIVATE KEY":
			parsed, err = x509.ParsePKCS1PrivateKey(der)
		case kind == "EC PRIVATE KEY":
			parsed, err = x509.ParseECPrivateKey(der)
		}
		if err != nil {
			return nil, nil, fmt.Errorf("reading its %s: %w", kind, err)
		}
		if certificate, ok := parsed.(*x509.Certificate); ok {
			certificates = append(certificates, certificate)
		} else if parsed != nil {
			keys = append(keys, parsed)
		}
	}
	return certificates, keys, nil
}

func parseKeyStore(cfg settings.TLS, content, keyFile []byte) (pair tls.Certificate, err error) {
	var chain []*x509.Certificate
	var keys []crypto.PrivateKey
	binary, err := isPKCS12(cfg.Keys, content)
	if binary {
		var key any
		var first *x509.Certificate
		key, first, chain, err = pkcs12.DecodeChain(content, cmp.Or(cfg.Keys.Password, cfg.KeyPassword))
		chain, keys = slices.Insert(chain, 0, first), append(keys, key)
	} else if err == nil {
		chain, keys, err = parsePEM(slices.Concat(content, keyFile))
	}
	if err != nil {
		return pair, err
	}
	if len(keys) != 1 || len(chain) == 0 {
		return pair, fmt.Errorf("it has %d private keys and %d certificates, and needs one key "+
			"and its chain (ssl.key.location can name a separate key)", len(keys), len(chain))
	}
	signer, _ := keys[0].(crypto.Signer)
	leaf := slices.IndexFunc(chain, func(c *x509.Certificate) bool {
		public, ok := c.PublicKey.(interface{ Equal(crypto.PublicKey) bool })
		return ok && signer != nil && public.Equal(signer.Public())
	})
	if leaf < 0 {
		return pair, errors.New("its key belongs to none of its certificates")
	}
	pair = tls.Certificate{PrivateKey: signer, Leaf: chain[leaf], Certificate: [][]byte{chain[leaf].Raw}}
	for _, c := range chain {
		if !slices.ContainsFunc(pair.Certificate, func(raw []byte) bool { return bytes.Equal(raw, c.Raw) }) {
			pair.Certificate = append(pair.Certificate, c.Raw)
		}
	}
	return pair, nil
}

func parseTrustStore(store settings.Store, content []byte) (authorities []*x509.Certificate, err error) {
	binary, err := isPKCS12(store, content)
	if binary {
		authorities, err = pkcs12.DecodeTrustStore(content, store.Password)
	} else if err == nil {
		authorities, _, err = parsePEM(content)
	}
	if err == nil && len(authorities) == 0 {
		err = errors.New("it has no certificate")
	}
	return authorities, err
}
