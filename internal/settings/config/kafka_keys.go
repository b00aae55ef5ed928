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
	critical bool   // ignoring it would be unsafe
	harmless string // the value that turns it off
	purpose  string // what it does, if it is not about security
}

var kafkaKeys = sync.OnceValue(func() map[string]kafkaKey {
	keys := map[string]kafkaKey{}
	for line := range strings.Lines(kafkaKeysText) {
		line, purpose, _ := strings.Cut(strings.TrimSpace(line), " | ")
		if name, harmless, critical := strings.Cut(line, "="); name != "" && name[0] != '#' {
			keys[name] = kafkaKey{critical, harmless, purpose}
		}
	}
	return keys
})

// splitListener splits a key into its listener prefix, if it has one, and the setting's name.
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
	if !key.critical || e.Value == "" || strings.EqualFold(e.Value, key.harmless) {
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
	// These tell a real key from a line of a secret whose preceding backslash was lost.
	likeAKey  = regexp.MustCompile(`^[a-z][a-z0-9_-]*(\.[\w-]+)+$`)
	likeAWord = regexp.MustCompile(`^[a-z]{2,20}$`)

	aboutSecurity = regexp.MustCompile(`^(ssl|tls|sasl|security|authorizer|principal|super|delegation|listener\.name)\.`)
)

// takeUnknown refuses an unknown key that looks like a mistake. It accepts, with a warning, what may be a
// plugin's key or a variable that a container platform has set.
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

// matters reports whether a known key has an effect, so that a misspelling of it must not be ignored.
func matters(key string) bool {
	ours, _ := settings.Lookup(key)
	_, name := splitListener(key)
	return ours.HasEffect || kafkaKeys()[name].critical || Entry{Key: key}.NamesDataDir()
}

// nearest returns the known key of which key is probably a misspelling, or "".
func nearest(key string) (best string) {
	const maxTypos, bytesPerTypo = 3, 6
	prefix, name := splitListener(key)
	name = strings.NewReplacer("_", ".", "-", ".").Replace(strings.ToLower(name))
	name = strings.TrimPrefix(strings.TrimPrefix(name, "kafka."), "pawl.")
	least := min(maxTypos, 1+len(name)/bytesPerTypo) + 1
	for _, candidate := range slices.Concat(settings.Names(), slices.Sorted(maps.Keys(kafkaKeys()))) {
		if max(len(name)-len(candidate), len(candidate)-len(name)) >= least {
			continue
		}
		if typos := levenshtein.ComputeDistance(name, candidate); typos < least {
			best, least = prefix+candidate, typos
		}
	}
	return best
}
