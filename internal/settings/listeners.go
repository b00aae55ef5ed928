package settings

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// listenerPrefix, a listener's name and a dot make a setting that listener's
// own. For sasl.jaas.config, a mechanism and a dot may follow the name.
const listenerPrefix = "listener.name."

// brokerSetting returns the row for name, which may have a listener's prefix, or nil.
func brokerSetting(name string) *setting {
	rest, prefixed := strings.CutPrefix(name, listenerPrefix)
	if !prefixed {
		return brokerByName[name]
	}
	for _, s := range securitySettings {
		if s.toListener != nil && strings.HasSuffix(rest, "."+s.name) {
			own := *s
			own.name = name
			return &own
		}
	}
	return nil
}

func (l *Listener) prefix() string { return listenerPrefix + strings.ToLower(l.Name) + "." }

// securityReader builds a Security from settings that are each valid alone, and checks them against each other.
type securityReader struct {
	layers
	Security
	skipped []string // the controller's listeners
}

func readSecurity(static map[string]string) (Security, error) {
	r := &securityReader{layers: layers{static: static}}
	r.FailureDelay = r.value(failureDelayKey).duration(time.Millisecond)
	for _, step := range []func() error{
		r.readListeners, r.readAdvertised, r.readInterNode, r.readSuperUsers, r.checkPrefixes,
		r.checkAllAuthenticate, r.checkNoneIneffective,
	} {
		if err := step(); err != nil {
			return Security{}, err
		}
	}
	return r.Security, nil
}

func (r *securityReader) value(name string) value {
	c, _ := r.find(brokerByName[name])
	return c.value
}

var endpoint = regexp.MustCompile(`^([\w.-]+)://\[?([\w%.:-]*)\]?:(\d+)$`)

// endpoints returns the entries of a list of listeners, but for the controller's.
func (r *securityReader) endpoints(key string, items []string) (found []Listener, err error) {
	for _, item := range items {
		parts := endpoint.FindStringSubmatch(item)
		if parts == nil || len(parts[2]) > 255 {
			return nil, fmt.Errorf("%s has %.100q, which is not NAME://host:port, such as %s", key, item, defaultListener)
		}
		if _, err := strconv.ParseUint(parts[3], 10, 16); err != nil {
			return nil, fmt.Errorf("%s has %.100q, whose port is over 65535", key, item)
		}
		l := Listener{Name: strings.ToUpper(parts[1]), Address: net.JoinHostPort(parts[2], parts[3])}
		if indexOf(found, l.Name) >= 0 {
			return nil, fmt.Errorf("%s names %s twice", key, l.Name)
		}
		if !slices.Contains(r.skipped, l.Name) {
			found = append(found, l)
		}
	}
	return found, nil
}

func indexOf(listeners []Listener, name string) int {
	return slices.IndexFunc(listeners, func(l Listener) bool { return l.Name == name })
}

func (r *securityReader) readListeners() (err error) {
	r.skipped = splitList(strings.ToUpper(r.value(controllerNamesKey).text))
	protocolOf := map[string]string{}
	for _, protocol := range protocols {
		protocolOf[protocol] = protocol
	}
	for _, item := range r.value(protocolMapKey).items {
		name, protocol, _ := strings.Cut(strings.ToUpper(item), ":")
		protocolOf[trim(name)] = trim(protocol)
		if !slices.Contains(protocols, trim(protocol)) {
			return fmt.Errorf("%s has %.100q, which is not a name, a colon and one of %s",
				protocolMapKey, item, strings.Join(protocols, ", "))
		}
	}
	if r.Listeners, err = r.endpoints(listenersKey, splitList(cmp.Or(r.value(listenersKey).text, defaultListener))); err != nil {
		return err
	}
	if len(r.Listeners) == 0 {
		return fmt.Errorf("%s has only those in %s, and so none for clients", listenersKey, controllerNamesKey)
	}
	for i := range r.Listeners {
		l := &r.Listeners[i]
		if l.Protocol = protocolOf[l.Name]; l.Protocol == "" {
			return fmt.Errorf("%s does not give the protocol of the listener %s", protocolMapKey, l.Name)
		}
		if err := r.readListener(l); err != nil {
			return fmt.Errorf("the listener %s: %w", l.Name, err)
		}
	}
	return nil
}

func (r *securityReader) readListener(l *Listener) error {
	prefix := l.prefix()
	for _, s := range securitySettings {
		if s.toListener == nil {
			continue
		}
		v := r.value(s.name)
		if given, ok := r.static[prefix+s.name]; ok {
			v, _ = s.parse(given) // New has checked it
		}
		s.toListener(l, v)
	}
	_, own := r.static[l.prefix()+clientAuthKey]
	if l.Protocol == "SASL_SSL" && !own && l.TLS.ClientAuth != tls.NoClientCert {
		l.TLS.ClientAuth = tls.NoClientCert
		r.Warnings = append(r.Warnings, fmt.Sprintf("as in Kafka, %s does not apply to the SASL listener %s: only %s%[1]s does",
			clientAuthKey, l.Name, l.prefix()))
	}
	if !l.Encrypts() {
		if own && l.TLS.ClientAuth != tls.NoClientCert {
			return fmt.Errorf("%s%s is set, but its protocol, %s, has no certificates", l.prefix(), clientAuthKey, l.Protocol)
		}
		l.TLS.ClientAuth = tls.NoClientCert
	}
	return cmp.Or(l.checkStores(), r.readLogins(l))
}

func (l *Listener) checkStores() error {
	switch t := l.TLS; {
	case l.Encrypts() && !t.Keys.Given():
		return errors.New("TLS needs a certificate: set ssl.keystore.location")
	case t.Keys.Path != "" && t.Keys.PEM != "":
		return errors.New("set either ssl.keystore.location or ssl.keystore.key and ssl.keystore.certificate.chain, not both")
	case t.Trust.Path != "" && t.Trust.PEM != "":
		return errors.New("set either ssl.truststore.location or ssl.truststore.certificates, not both")
	case t.ClientAuth != tls.NoClientCert && !t.Trust.Given():
		return errors.New("ssl.client.auth needs the authorities that sign clients' certificates: set ssl.truststore.location")
	}
	return nil
}

func (r *securityReader) readLogins(l *Listener) (err error) {
	if !strings.HasPrefix(l.Protocol, "SASL") {
		l.Mechanisms = nil
		return nil
	}
	if len(l.Mechanisms) == 0 {
		return fmt.Errorf("%s is empty", mechanismsKey)
	}
	l.Logins = map[string]Login{}
	for _, mechanism := range l.Mechanisms {
		for _, key := range []string{l.prefix() + strings.ToLower(mechanism) + "." + jaasKey, l.prefix() + jaasKey, jaasKey} {
			if given := trim(r.static[key]); given != "" {
				// Kafka ignores a prefixed entry's username unless nodes log in with it, so people leave dummy
				// values there. Only the username of the entry without a prefix is sure to be real.
				if l.Logins[mechanism], err = parseJAAS(given); err == nil && key == jaasKey {
					err = l.Logins[mechanism].allowOwnUser()
				}
				if err != nil {
					return fmt.Errorf("%s: %w", key, err)
				}
				break
			}
		}
	}
	return nil
}

func (r *securityReader) readAdvertised() error {
	advertised, err := r.endpoints(advertisedKey, r.value(advertisedKey).items)
	for _, a := range advertised {
		i := indexOf(r.Listeners, a.Name)
		if i < 0 {
			return fmt.Errorf("%s names %s, which is not in %s", advertisedKey, a.Name, listenersKey)
		}
		if host, _, _ := net.SplitHostPort(a.Address); net.ParseIP(host).IsUnspecified() {
			return fmt.Errorf("%s: clients cannot connect to %s, so name this host", advertisedKey, a.Address)
		}
		r.Listeners[i].Advertised = a.Address
	}
	return err
}

func (r *securityReader) readInterNode() error {
	name, protocol := strings.ToUpper(r.value(interNameKey).text), strings.ToUpper(r.value(interProtocolKey).text)
	switch {
	case name != "" && protocol != "":
		return fmt.Errorf("set only one of %s and %s", interNameKey, interProtocolKey)
	case name != "":
		if r.InterNode = indexOf(r.Listeners, name); r.InterNode < 0 {
			return fmt.Errorf("%s is %s, which is not in %s", interNameKey, name, listenersKey)
		}
	case protocol != "":
		if r.InterNode = indexOf(r.Listeners, protocol); r.InterNode < 0 || r.Listeners[r.InterNode].Protocol != protocol {
			return fmt.Errorf("%s is %s, but no listener has that name and protocol", interProtocolKey, protocol)
		}
	}
	l := &r.Listeners[r.InterNode]
	if len(l.Mechanisms) == 0 {
		return nil
	}
	first := max(0, slices.IndexFunc(l.Mechanisms, func(m string) bool { return l.Logins[m].Username != "" }))
	r.NodeMechanism = cmp.Or(r.value(interMechanismKey).text, l.Mechanisms[first])
	if !slices.Contains(l.Mechanisms, r.NodeMechanism) {
		return fmt.Errorf("%s is %s, which is not in the %s of the listener %s",
			interMechanismKey, r.NodeMechanism, mechanismsKey, l.Name)
	}
	if err := l.Logins[r.NodeMechanism].allowOwnUser(); err != nil {
		return fmt.Errorf("the %s of the listener %s: %w", jaasKey, l.Name, err)
	}
	return nil
}

func (r *securityReader) readSuperUsers() error {
	for principal := range strings.SplitSeq(r.value(superUsersKey).text, ";") {
		if principal = trim(principal); principal == "" {
			continue
		}
		name, ok := strings.CutPrefix(principal, "User:")
		if !ok || name == "" || strings.Contains(name, ",User:") || strings.Contains(name, ", User:") {
			return fmt.Errorf("%s has %.100q: write each as User:NAME, with semicolons between them", superUsersKey, principal)
		}
		r.SuperUsers = append(r.SuperUsers, name)
	}
	return nil
}

// checkPrefixes refuses a setting for a listener that does not exist. It is probably misspelt, which would
// leave the intended listener without the setting.
func (r *securityReader) checkPrefixes() error {
	for _, key := range slices.Sorted(maps.Keys(r.static)) {
		if !strings.HasPrefix(key, listenerPrefix) {
			continue
		}
		meant := slices.ContainsFunc(r.skipped, func(name string) bool { return strings.HasPrefix(key, (&Listener{Name: name}).prefix()) })
		for _, l := range r.Listeners {
			rest, ok := strings.CutPrefix(key, l.prefix())
			meant = meant || ok && (brokerByName[rest] != nil ||
				slices.ContainsFunc(mechanisms, func(m string) bool { return rest == strings.ToLower(m)+"."+jaasKey }))
		}
		if !meant {
			return fmt.Errorf("%.200s is for no listener in %s, or for no mechanism that Pawl has; both are written in lower case",
				key, listenersKey)
		}
	}
	return nil
}

// checkAllAuthenticate refuses a mix of listeners with and without authentication. There are no ACLs, so an
// open listener would give access to everything that the others protect.
func (r *securityReader) checkAllAuthenticate() error {
	open := slices.IndexFunc(r.Listeners, func(l Listener) bool { return !l.Authenticates() })
	guarded := slices.IndexFunc(r.Listeners, func(l Listener) bool { return l.Authenticates() })
	if open >= 0 && guarded >= 0 {
		return fmt.Errorf("the listener %s authenticates, but %s would let anybody in: give it SASL, or SSL with %s=required",
			r.Listeners[guarded].Name, r.Listeners[open].Name, clientAuthKey)
	}
	return nil
}

// checkNoneIneffective refuses security settings that no listener uses, since they suggest a protection that is
// not there.
func (r *securityReader) checkNoneIneffective() error {
	some := func(has func(Listener) bool) bool { return slices.ContainsFunc(r.Listeners, has) }
	encrypts, given := some(func(l Listener) bool { return l.Encrypts() }), slices.Sorted(maps.Keys(r.static))
	switch {
	case !encrypts && clientAuth[strings.ToLower(r.value(clientAuthKey).text)] != tls.NoClientCert:
		return fmt.Errorf("%s is set, but no listener has TLS: name one SSL://host:port in %s", clientAuthKey, listenersKey)
	case r.Authenticates():
	case !encrypts && some(func(l Listener) bool { return l.TLS.Keys.Given() }):
		return fmt.Errorf("there is a key store, but no listener has TLS: name one SSL://host:port in %s", listenersKey)
	case slices.ContainsFunc(given, func(key string) bool { return strings.HasSuffix(key, jaasKey) && trim(r.static[key]) != "" }):
		return fmt.Errorf("%s is set, but no listener has SASL: name one SASL_SSL://host:port in %s", jaasKey, listenersKey)
	case len(r.SuperUsers) > 0 && !slices.Contains(r.SuperUsers, "ANONYMOUS"):
		return fmt.Errorf("%s is set, but no listener authenticates, so anybody could do anything", superUsersKey)
	case r.static[mechanismsKey] != "": // it may be meant for Kafka's controller
		r.Warnings = append(r.Warnings, mechanismsKey+" is set, but no listener has SASL")
	}
	return nil
}
