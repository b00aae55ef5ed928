package server

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"time"
)

// AddTLSListener gives the first node a second listener, at TLSAddr, with a new certificate. It must be called
// before Launch. Pawl and Kafka take the same settings for it.
func (s *Server) AddTLSListener() error {
	certificate, key, err := selfSigned()
	if err != nil {
		return err
	}
	keyStore := filepath.Join(s.dir, "keystore.pem")
	s.Certificate = filepath.Join(s.dir, "certificate.pem")
	listeners := "PLAINTEXT://" + s.Addrs[0] + ",SSL://" + s.TLSAddr
	bound := listeners
	if s.Controller != "" {
		bound += ",CONTROLLER://" + s.Controller
	}
	for _, setting := range []string{
		"listeners=" + bound, "advertised.listeners=" + listeners,
		"ssl.keystore.type=PEM", "ssl.keystore.location=" + keyStore,
	} {
		s.commands[0] = append(s.commands[0], s.settingFlag, setting)
	}
	return errors.Join(os.WriteFile(s.Certificate, certificate, 0o600), os.WriteFile(keyStore, append(key, certificate...), 0o600))
}

// selfSigned returns a certificate for the loopback address, and its key, as PEM.
func selfSigned() (certificate, key []byte, err error) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "bench"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(0, 0, 1),
	}
	certificate, certificateErr := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	key, keyErr := x509.MarshalPKCS8PrivateKey(private)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), errors.Join(certificateErr, keyErr)
}
