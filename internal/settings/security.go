package settings

import (
	"crypto/tls"
	"math"
	"slices"
	"strings"
	"time"
)

// Security holds the settings of listeners, TLS and SASL.
type Security struct {
	// Listeners is never empty, and leaves out Kafka's controller listeners. Either all listeners authenticate
	// or none does.
	Listeners []Listener
	// InterNode is the index of the listener that the other nodes use.
	InterNode int
	// NodeMechanism is how this node logs in there, if that listener has SASL.
	NodeMechanism string
	SuperUsers    []string
	FailureDelay  time.Duration
	// Warnings name the settings that, as in Kafka, do less than they seem to.
	Warnings []string
}

// Authenticates reports whether every client must prove who it is.
func (s *Security) Authenticates() bool { return s.Listeners[0].Authenticates() }

// A Listener is one port of the Kafka protocol.
type Listener struct {
	Name, Protocol string
	// Address and Advertised are host:port; Advertised may be empty.
	Address, Advertised string
	// TLS is filled in whatever the Protocol, since etcd's port may need it.
	TLS TLS
	// Mechanisms is empty without SASL, and Logins has an entry for each.
	Mechanisms []string
	Logins     map[string]Login
}

// Encrypts reports whether the listener speaks TLS.
func (l *Listener) Encrypts() bool { return strings.HasSuffix(l.Protocol, "SSL") }

// Authenticates reports whether the listener turns anonymous clients away.
func (l *Listener) Authenticates() bool {
	return len(l.Mechanisms) > 0 || l.TLS.ClientAuth == tls.RequireAndVerifyClientCert
}

// TLS is one listener's ssl.* settings.
type TLS struct {
	Keys, Trust            Store
	KeyPath, KeyPassword   string
	ClientAuth             tls.ClientAuthType
	MinVersion, MaxVersion uint16
	ChecksHostName         bool
}

// A Store is a key store or a trust store: a file, or PEM text.
type Store struct {
	Path, Password string
	PEM            string
}

// Given reports whether there is such a store.
func (s Store) Given() bool { return s.Path != "" || s.PEM != "" }

// The SASL mechanisms.
const (
	Plain    = "PLAIN"
	Scram256 = "SCRAM-SHA-256"
	Scram512 = "SCRAM-SHA-512"
)

const (
	listenersKey       = "listeners"
	advertisedKey      = "advertised.listeners"
	protocolMapKey     = "listener.security.protocol.map"
	controllerNamesKey = "controller.listener.names"
	interNameKey       = "inter.broker.listener.name"
	interProtocolKey   = "security.inter.broker.protocol"
	interMechanismKey  = "sasl.mechanism.inter.broker.protocol"
	mechanismsKey      = "sasl.enabled.mechanisms"
	jaasKey            = "sasl.jaas.config"
	clientAuthKey      = "ssl.client.auth"
	superUsersKey      = "super.users"
	failureDelayKey    = "connection.failed.authentication.delay.ms"

	defaultListener = "PLAINTEXT://127.0.0.1:9092"
	maxPEMBytes     = 1 << 20
)

var (
	protocols  = []string{"PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"}
	mechanisms = []string{Plain, Scram256, Scram512}
	clientAuth = map[string]tls.ClientAuthType{
		"none": tls.NoClientCert, "requested": tls.VerifyClientCertIfGiven, "required": tls.RequireAndVerifyClientCert,
	}

	longText  = rule{maxBytes: 4096}
	pemText   = rule{maxBytes: maxPEMBytes}
	storeType = anyCase("PEM", "PKCS12").advising("convert the store with: " + ConvertStore("STORE"))
)

// ConvertStore returns the command that turns one of Java's stores into PKCS12.
func ConvertStore(path string) string {
	return "keytool -importkeystore -srckeystore " + path + " -destkeystore store.p12 -deststoretype PKCS12"
}

// bySecurityReader marks the rows that securityReader reads, because they depend on each other.
func bySecurityReader(*Broker, value) {}

var securitySettings = []*setting{
	{name: listenersKey, kind: list, allow: longText, toBroker: bySecurityReader,
		doc: "The addresses to listen on, each written as `NAME://host:port`. An empty host means every interface. " +
			"The default is `PLAINTEXT://127.0.0.1:9092`."},
	{name: advertisedKey, kind: list, allow: longText, toBroker: bySecurityReader,
		doc: "The address that each listener gives to clients, as `NAME://host:port`. The default is the listener's own address."},
	{name: protocolMapKey, kind: list, allow: longText, toBroker: bySecurityReader,
		doc: "The security protocol of each listener that is not named after its protocol, as `NAME:PROTOCOL`. " +
			"The protocols are PLAINTEXT, SSL, SASL_PLAINTEXT and SASL_SSL."},
	{name: controllerNamesKey, kind: list, toBroker: bySecurityReader,
		doc: "The names of Kafka's controller listeners. Pawl does not open them, because it keeps its metadata in etcd or a file."},
	{name: interNameKey, kind: text, toBroker: bySecurityReader,
		doc: "The name of the listener that nodes use to reach each other. The default is the first listener."},
	{name: interProtocolKey, kind: text, allow: anyCase(protocols...), toBroker: bySecurityReader,
		doc: "An older alternative to inter.broker.listener.name: nodes use the listener that is named after this protocol."},
	{name: superUsersKey, kind: text, allow: rule{maxBytes: math.MaxInt16}, toBroker: bySecurityReader,
		doc: "The users who may change credentials, quotas, broker settings and replica placement, such as " +
			"`User:admin;User:CN=node2`."},
	{name: failureDelayKey, kind: integer, preset: "100", allow: between(0, 5000), toBroker: bySecurityReader,
		doc: "How long the broker waits before it answers a failed SASL login."},

	{name: interMechanismKey, kind: text, allow: oneOf(mechanisms...), toBroker: bySecurityReader,
		doc: "The SASL mechanism with which nodes log in to each other. " +
			"The default is the first mechanism of the inter-broker listener whose sasl.jaas.config has a username."},
	{name: mechanismsKey, kind: list, preset: Scram256 + "," + Scram512, allow: anyOf(mechanisms...),
		doc:        "The SASL mechanisms that clients may use.",
		toListener: func(l *Listener, v value) { l.Mechanisms = v.items }},
	{name: jaasKey, kind: password, allow: rule{maxBytes: maxPEMBytes},
		doc:        "A JAAS entry with the login that this node uses towards other nodes, and users who need no stored credential.",
		toListener: func(*Listener, value) {}}, // readLogins reads it for each mechanism

	{name: clientAuthKey, kind: text, preset: "none", allow: anyCase("none", "requested", "required"),
		doc: "Whether TLS clients must present a certificate. As in Kafka, a SASL_SSL listener uses only " +
			"its own `listener.name.NAME.ssl.client.auth`.",
		toListener: func(l *Listener, v value) { l.TLS.ClientAuth = clientAuth[strings.ToLower(v.text)] }},
	{name: "ssl.keystore.location", kind: text, allow: longText,
		doc:        "A PEM or PKCS12 file with this node's certificate chain and key. It is read again when it changes.",
		toListener: func(l *Listener, v value) { l.TLS.Keys.Path = v.text }},
	{name: "ssl.key.location", kind: text, allow: longText,
		doc:        "A PEM file with this node's private key, if ssl.keystore.location has only the chain. Kafka has no such setting.",
		toListener: func(l *Listener, v value) { l.TLS.KeyPath = v.text }},
	{name: "ssl.keystore.password", kind: password, allow: longText,
		doc:        "The password of a PKCS12 key store.",
		toListener: func(l *Listener, v value) { l.TLS.Keys.Password = v.text }},
	{name: "ssl.key.password", kind: password, allow: longText,
		doc:        "The password of a PKCS12 key store, if ssl.keystore.password is not set. A store and its key share one password.",
		toListener: func(l *Listener, v value) { l.TLS.KeyPassword = v.text }},
	{name: "ssl.keystore.certificate.chain", kind: password, allow: pemText,
		doc:        "This node's certificate chain as PEM text. With ssl.keystore.key, it replaces ssl.keystore.location.",
		toListener: func(l *Listener, v value) { l.TLS.Keys.PEM += v.text }},
	{name: "ssl.keystore.key", kind: password, allow: pemText,
		doc:        "This node's unencrypted private key as PEM text, for the certificate in ssl.keystore.certificate.chain.",
		toListener: func(l *Listener, v value) { l.TLS.Keys.PEM += v.text }},
	{name: "ssl.keystore.type", kind: text, allow: storeType,
		doc:        "The format of the key store. It may be left out, because Pawl recognizes the format from the content.",
		toListener: func(*Listener, value) {}},
	{name: "ssl.truststore.location", kind: text, allow: longText,
		doc:        "A PEM or PKCS12 file with the CAs that sign clients' and nodes' certificates. It is read again when it changes.",
		toListener: func(l *Listener, v value) { l.TLS.Trust.Path = v.text }},
	{name: "ssl.truststore.password", kind: password, allow: longText,
		doc:        "The password of a PKCS12 trust store.",
		toListener: func(l *Listener, v value) { l.TLS.Trust.Password = v.text }},
	{name: "ssl.truststore.certificates", kind: password, allow: pemText,
		doc:        "The CAs that sign clients' and nodes' certificates, as PEM text. It replaces ssl.truststore.location.",
		toListener: func(l *Listener, v value) { l.TLS.Trust.PEM = v.text }},
	{name: "ssl.truststore.type", kind: text, allow: storeType,
		doc:        "The format of the trust store. It may be left out, because Pawl recognizes the format from the content.",
		toListener: func(*Listener, value) {}},
	{name: "ssl.enabled.protocols", kind: list, preset: "TLSv1.2,TLSv1.3",
		allow: rule{text: "a list with TLSv1.2 or TLSv1.3", holds: func(v value) bool {
			return slices.Contains(v.items, "TLSv1.2") || slices.Contains(v.items, "TLSv1.3")
		}},
		doc: "The TLS versions that a listener offers. Versions before 1.2 are never offered, even if they are listed.",
		toListener: func(l *Listener, v value) {
			l.TLS.MinVersion, l.TLS.MaxVersion = tls.VersionTLS13, tls.VersionTLS12
			if slices.Contains(v.items, "TLSv1.2") {
				l.TLS.MinVersion = tls.VersionTLS12
			}
			if slices.Contains(v.items, "TLSv1.3") {
				l.TLS.MaxVersion = tls.VersionTLS13
			}
		}},
	{name: "ssl.endpoint.identification.algorithm", kind: text, preset: "https",
		allow:      rule{text: "https, or empty", holds: anyCase("https", "").holds},
		doc:        "Whether a node checks that another node's certificate matches its host name. An empty value turns the check off.",
		toListener: func(l *Listener, v value) { l.TLS.ChecksHostName = v.text != "" }},
	{name: "ssl.protocol", kind: text, allow: oneOf("TLS", "TLSv1.2", "TLSv1.3"),
		doc: "The TLS versions are chosen by ssl.enabled.protocols."},
}
