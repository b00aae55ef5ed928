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
	// Listeners has at least one, and none of the controller's. Either all of
	// them authenticate or none does.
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

// together marks the rows that readSecurity reads, since they depend on each other.
func together(*Broker, value) {}

var securitySettings = []*setting{
	{name: listenersKey, kind: list, allow: longText, toBroker: together,
		doc: "The ports to serve, each as `NAME://host:port`; by default `" + defaultListener + "`. An empty host is every interface."},
	{name: advertisedKey, kind: list, allow: longText, toBroker: together,
		doc: "The address that each listener's clients are told, in the same form; by default its own."},
	{name: protocolMapKey, kind: list, allow: longText, toBroker: together,
		doc: "`NAME:PROTOCOL` for each listener that is not named after its protocol: " + strings.Join(protocols, ", ") + "."},
	{name: controllerNamesKey, kind: list, toBroker: together,
		doc: "Listeners to skip, since Pawl's metadata does not use Kafka's protocol."},
	{name: interNameKey, kind: text, toBroker: together,
		doc: "The listener by which nodes reach each other; by default the first."},
	{name: interProtocolKey, kind: text, allow: anyCase(protocols...), toBroker: together,
		doc: "An older way to choose that listener."},
	{name: superUsersKey, kind: text, allow: rule{maxBytes: math.MaxInt16}, toBroker: together,
		doc: "Who may change credentials, quotas, broker settings and replica placement: `User:admin;User:CN=node2`."},
	{name: failureDelayKey, kind: integer, preset: "100", allow: between(0, 5000), toBroker: together,
		doc: "How long a failed SASL login waits for its answer."},

	{name: interMechanismKey, kind: text, allow: oneOf(mechanisms...), toBroker: together,
		doc: "How nodes log in to each other; by default, the first mechanism of their listener that has a username."},
	{name: mechanismsKey, kind: list, preset: Scram256 + "," + Scram512, allow: anyOf(mechanisms...),
		doc:        "The SASL mechanisms that clients may use.",
		toListener: func(l *Listener, v value) { l.Mechanisms = v.items }},
	{name: jaasKey, kind: password, allow: rule{maxBytes: maxPEMBytes},
		doc:        "Users that need no stored credential, and the one as whom this node logs in to the others.",
		toListener: func(*Listener, value) {}}, // readLogins reads it for each mechanism

	{name: clientAuthKey, kind: text, preset: "none", allow: anyCase("none", "requested", "required"),
		doc:        "Whether clients must show a certificate. As in Kafka, a SASL_SSL listener heeds only its own prefixed form.",
		toListener: func(l *Listener, v value) { l.TLS.ClientAuth = clientAuth[strings.ToLower(v.text)] }},
	{name: "ssl.keystore.location", kind: text, allow: longText,
		doc:        "A PEM or PKCS12 file with this node's certificate chain and key. It is read again when it changes.",
		toListener: func(l *Listener, v value) { l.TLS.Keys.Path = v.text }},
	{name: "ssl.key.location", kind: text, allow: longText,
		doc:        "A PEM file with the key, if ssl.keystore.location has only the chain. Kafka has no such setting.",
		toListener: func(l *Listener, v value) { l.TLS.KeyPath = v.text }},
	{name: "ssl.keystore.password", kind: password, allow: longText,
		doc:        "The password of a PKCS12 key store.",
		toListener: func(l *Listener, v value) { l.TLS.Keys.Password = v.text }},
	{name: "ssl.key.password", kind: password, allow: longText,
		doc:        "The same, if ssl.keystore.password is not set: PKCS12 has one password for both.",
		toListener: func(l *Listener, v value) { l.TLS.KeyPassword = v.text }},
	{name: "ssl.keystore.certificate.chain", kind: password, allow: pemText,
		doc:        "This node's certificate chain as PEM text, in place of a file.",
		toListener: func(l *Listener, v value) { l.TLS.Keys.PEM += v.text }},
	{name: "ssl.keystore.key", kind: password, allow: pemText,
		doc:        "Its key as PEM text, not encrypted.",
		toListener: func(l *Listener, v value) { l.TLS.Keys.PEM += v.text }},
	{name: "ssl.keystore.type", kind: text, allow: storeType,
		doc:        "May be left out, since a store's content tells its type.",
		toListener: func(*Listener, value) {}},
	{name: "ssl.truststore.location", kind: text, allow: longText,
		doc:        "A PEM or PKCS12 file with the authorities that sign clients' and nodes' certificates. It is read again when it changes.",
		toListener: func(l *Listener, v value) { l.TLS.Trust.Path = v.text }},
	{name: "ssl.truststore.password", kind: password, allow: longText,
		doc:        "The password of a PKCS12 trust store.",
		toListener: func(l *Listener, v value) { l.TLS.Trust.Password = v.text }},
	{name: "ssl.truststore.certificates", kind: password, allow: pemText,
		doc:        "Those authorities as PEM text, in place of a file.",
		toListener: func(l *Listener, v value) { l.TLS.Trust.PEM = v.text }},
	{name: "ssl.truststore.type", kind: text, allow: storeType,
		doc:        "May be left out, since a store's content tells its type.",
		toListener: func(*Listener, value) {}},
	{name: "ssl.enabled.protocols", kind: list, preset: "TLSv1.2,TLSv1.3",
		allow: rule{text: "a list with TLSv1.2 or TLSv1.3", holds: func(v value) bool {
			return slices.Contains(v.items, "TLSv1.2") || slices.Contains(v.items, "TLSv1.3")
		}},
		doc: "The versions of TLS to offer. Older ones are never offered, even if listed.",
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
		doc:        "If empty, a node does not check that another's certificate names its host.",
		toListener: func(l *Listener, v value) { l.TLS.ChecksHostName = v.text != "" }},
	{name: "ssl.protocol", kind: text, allow: oneOf("TLS", "TLSv1.2", "TLSv1.3"), doc: "ssl.enabled.protocols chooses the versions."},
}
