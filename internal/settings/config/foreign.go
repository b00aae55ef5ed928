package config

import (
	_ "embed" // for the list of Kafka's keys
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/agnivade/levenshtein"

	"github.com/pawlmq/pawl/internal/settings"
)

const listenerPrefix = "listener.name."

//go:embed kafka_keys.txt
var kafkaKeysText string

// A kafkaKey is a broker setting of Apache Kafka's.
type kafkaKey struct {
	guards   bool   // its operator relies on it, for security unless it has a purpose
	harmless string // the value with which it then guards nothing
	purpose  string
}

var kafkaKeys = sync.OnceValue(func() map[string]kafkaKey {
	keys := map[string]kafkaKey{}
	for line := range strings.Lines(kafkaKeysText) {
		line, purpose, _ := strings.Cut(strings.TrimSpace(line), " | ")
		if name, harmless, guards := strings.Cut(line, "="); name != "" && name[0] != '#' {
			keys[name] = kafkaKey{guards, harmless, purpose}
		}
	}
	return keys
})

// splitListener takes off the prefix that makes a key one listener's.
func splitListener(key string) (prefix, name string) {
	if rest, ok := strings.CutPrefix(key, listenerPrefix); ok {
		_, name, _ = strings.Cut(rest, ".")
		// A mechanism may come next.
		if _, after, _ := strings.Cut(name, "."); strings.HasPrefix(after, "sasl.") || strings.HasPrefix(after, "connections.") {
			name = after
		}
		return strings.TrimSuffix(key, name), name
	}
	return "", key
}

// known reports whether Pawl or Kafka has the key.
func known(key string) bool {
	_, name := splitListener(key)
	_, ours := settings.Lookup(key)
	_, theirs := kafkaKeys()[name]
	return ours || theirs
}

// checkSafeToIgnore refuses a setting of Kafka's without which the broker would be
// more open, or less careful, than its operator thinks. It never shows the value.
func checkSafeToIgnore(e Entry) error {
	_, name := splitListener(e.Key)
	key := kafkaKeys()[name]
	if !key.guards || e.Value == "" || strings.EqualFold(e.Value, key.harmless) {
		return nil
	}
	if key.purpose != "" {
		return fmt.Errorf("%s %s, which Pawl cannot honour: remove it, if you can do without", e.Key, key.purpose)
	}
	why := ""
	switch name {
	case "authorizer.class.name", "allow.everyone.if.no.acl.found":
		why = " (it has no ACLs)"
	case "config.providers":
		why = " (it expands nothing; a " + VariablePrefix + " variable can hold a secret)"
	}
	return fmt.Errorf("%s is a security setting that Pawl cannot honour%s: remove it, if you can do without", e.Key, why)
}

var (
	// A line of a secret that has lost the backslash before it is seldom like these.
	likeAKey  = regexp.MustCompile(`^[a-z][a-z0-9_-]*(\.[\w-]+)+$`)
	likeAWord = regexp.MustCompile(`^[a-z]{2,20}$`)

	aboutSecurity = regexp.MustCompile(`^(ssl|tls|sasl|security|authorizer|principal|super|delegation|listener\.name)\.`)
)

// takeUnknown refuses what looks like a mistake, and lets pass what may be a
// plugin's key, or a variable that a container's platform has set.
func (r *resolver) takeUnknown(e, previous Entry) error {
	name := e.Key
	if e.source == fromVariable || e.source == fromKafkaVariable {
		name = e.Origin
	}
	before, _ := settings.Lookup(previous.Key)
	if ours, ok := settings.BrokerDefault(e.Key); ok {
		return fmt.Errorf("%s is a topic setting: on a broker, use %s", e.Key, ours)
	}
	if len(e.Key) > maxKeyBytes {
		return fmt.Errorf("a key is longer than %d bytes", maxKeyBytes)
	}
	switch near := nearest(e.Key); {
	case near != "" && matters(near):
		return fmt.Errorf("there is no setting %+q: did you mean %s?", e.Key, near)
	case e.source == fromFile && !likeAKey.MatchString(e.Key) && (!likeAWord.MatchString(e.Key) || e.Value == "" || before.Secret),
		e.source == fromFile && before.Secret && e.Key != strings.ToLower(e.Key):
		return errors.New(`it is not a setting: if it goes on from the line before, end that with \ and no space`)
	case aboutSecurity.MatchString(e.Key):
		return fmt.Errorf("there is no setting %+q, and one about security is never ignored", e.Key)
	case e.source == fromFlag:
		return fmt.Errorf("there is no setting %+q", e.Key)
	case near != "":
		name += " (did you mean " + near + "?)"
	}
	r.unknown = append(r.unknown, name)
	return nil
}

// matters reports whether a known key would change anything, were it spelt right.
func matters(key string) bool {
	ours, _ := settings.Lookup(key)
	_, name := splitListener(key)
	return ours.HasEffect || kafkaKeys()[name].guards || Entry{Key: key}.NamesDataDir()
}

// nearest returns the known key that key is likely a slip for, if there is one.
func nearest(key string) (best string) {
	const mostSlips, bytesPerSlip = 3, 6
	prefix, name := splitListener(key)
	name = strings.NewReplacer("_", ".", "-", ".").Replace(strings.ToLower(name))
	name = strings.TrimPrefix(strings.TrimPrefix(name, "kafka."), "pawl.")
	least := min(mostSlips, 1+len(name)/bytesPerSlip) + 1
	for _, candidate := range slices.Concat(settings.Names(), slices.Sorted(maps.Keys(kafkaKeys()))) {
		if max(len(name)-len(candidate), len(candidate)-len(name)) >= least {
			continue
		}
		if slips := levenshtein.ComputeDistance(name, candidate); slips < least {
			best, least = prefix+candidate, slips
		}
	}
	return best
}
