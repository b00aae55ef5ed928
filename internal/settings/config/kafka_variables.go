package config

import (
	"regexp"
	"slices"
	"strings"
)

// The prefixes of settings in Apache's and Confluent's images, and in Bitnami's.
const (
	kafkaPrefix   = "KAFKA_"
	bitnamiPrefix = "KAFKA_CFG_"
)

var (
	// forTheJVM matches what Kafka's scripts read, such as KAFKA_HEAP_OPTS.
	forTheJVM = regexp.MustCompile(`^KAFKA_((.*_)?OPTS|HOME|VERSION|DEBUG|(JMX|LOG4J|TOOLS_LOG4J)_.*)$`)
	// Kubernetes describes a service named kafka, or kafka-something, in variables such as
	// KAFKA_SERVICE_HOST, KAFKA_PORT_9092_TCP_ADDR and KAFKA_PORT=tcp://10.0.0.1:9092.
	forKubernetes = regexp.MustCompile(`^\w*_(SERVICE_(HOST|PORT)\w*=|PORT_\d+_(TCP|UDP)\w*=|PORT=(tcp|udp)://)`)

	// Bitnami's image leaves the underscore in these two names of listeners.
	bitnamiListeners = strings.NewReplacer(listenerPrefix+"sasl.ssl.", listenerPrefix+"sasl_ssl.",
		listenerPrefix+"sasl.plaintext.", listenerPrefix+"sasl_plaintext.")
	advertisedHost = regexp.MustCompile(`://[^,]*:`)
)

// KafkaVariables returns the entries that Kafka's Docker images would find in an
// environment. Other programs use the same prefix, so a variable that names no setting
// of a Kafka broker is never an error: it is named in a warning.
func KafkaVariables(environment []string) (entries []Entry, warnings []string) {
	var bitnami []Entry
	var unknown []string
	for _, pair := range slices.Sorted(slices.Values(environment)) {
		prefix := kafkaPrefix
		if strings.HasPrefix(pair, bitnamiPrefix) {
			prefix = bitnamiPrefix
		}
		e, ok := readVariable(pair, prefix, fromKafkaVariable)
		if !ok || forKubernetes.MatchString(pair) {
			continue
		}
		e.Value = asInAFile(e.Value)
		switch {
		case e.Origin == "KAFKA_OPTS" && strings.Contains(e.Value, "java.security.auth.login.config"):
			warnings = append(warnings, "ignoring the JAAS file that KAFKA_OPTS names: give its users in KAFKA_SASL_JAAS_CONFIG")
		case forTheJVM.MatchString(e.Origin):
		case !isKafkaKey(e.Key):
			unknown = append(unknown, withSuggestion(e))
		case prefix == bitnamiPrefix:
			e.Key = bitnamiListeners.Replace(e.Key)
			bitnami = append(bitnami, e)
		default:
			entries = append(entries, e)
		}
	}
	if len(unknown) > 0 {
		warnings = append(warnings, "ignoring variables that name no setting of a Kafka broker: "+strings.Join(unknown, ", "))
	}
	return append(entries, bitnami...), warnings // the last of a key wins
}

// asInAFile reads escapes and continued lines, since the images write each value to
// server.properties. Compose files spread a JAAS entry over several lines that way.
func asInAFile(value string) string {
	if entries, err := parse("", []byte("key="+value)); err == nil && len(entries) == 1 {
		return entries[0].Value
	}
	return value
}

// isKafkaKey counts any key with a listener prefix as Kafka's, so that a misspelt key is refused, not ignored.
func isKafkaKey(key string) bool {
	_, ok := kafkaKeys()[key]
	return ok || strings.HasPrefix(key, listenerPrefix)
}

func withSuggestion(e Entry) string {
	if len(e.Key) > maxKeyBytes {
		return e.Origin[:maxKeyBytes]
	}
	near := nearest(e.Key)
	if near == "" {
		return e.Origin
	}
	prefix := kafkaPrefix
	if !isKafkaKey(near) {
		prefix = VariablePrefix
	}
	return e.Origin + " (did you mean " + prefix + strings.ToUpper(strings.ReplaceAll(near, ".", "_")) + "?)"
}

// withImpliedListeners does what the images do if they are given only the advertised
// listeners: it listens on the same ports, on every interface.
func withImpliedListeners(entries []Entry) []Entry {
	var advertised Entry
	for _, e := range entries {
		if e.Key == "listeners" {
			return entries
		}
		if e.Key == "advertised.listeners" && e.source == fromKafkaVariable {
			advertised = e
		}
	}
	if advertised.Key == "" {
		return entries
	}
	implied := Entry{"listeners", advertisedHost.ReplaceAllString(advertised.Value, "://0.0.0.0:"), advertised.Origin, fromKafkaVariable}
	return append(slices.Clip(entries), implied)
}

// IsKafkaVariable reports whether e comes from KafkaVariables.
func (e Entry) IsKafkaVariable() bool { return e.source == fromKafkaVariable }
