// Package config gathers a node's static settings from a server.properties, the environment and flags, and says
// where an invalid setting came from. It may import settings.
package config

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/pawlmq/pawl/internal/settings"
)

// VariablePrefix begins the name of each of Pawl's own variables.
const VariablePrefix = "PAWL_"

const (
	// maxErrors keeps the errors from filling the screen when the wrong file is given.
	maxErrors   = 10
	maxKeyBytes = 200
)

// A source is where a setting was given. A greater source takes precedence.
type source int

const (
	fromFile source = iota
	fromKafkaVariable
	fromVariable
	fromFlag
)

// An Entry is one setting as the user gave it.
type Entry struct {
	Key, Value string
	// Origin reads like "server.properties line 3", "PAWL_NODE_ID" or "--set".
	Origin string
	source source
}

// Flag returns the entry that a flag gives.
func Flag(name, key, value string) Entry {
	return Entry{strings.TrimSpace(key), strings.TrimSpace(value), name, fromFlag}
}

// Variables returns the entries in an environment, except the variables for which taken returns true. Names are
// spelt as for Kafka's Docker image.
func Variables(environment []string, taken func(name string) bool) (entries []Entry) {
	for _, pair := range slices.Sorted(slices.Values(environment)) {
		if e, ok := readVariable(pair, VariablePrefix, fromVariable); ok && !taken(e.Origin) {
			entries = append(entries, e)
		}
	}
	return entries
}

var spelling = strings.NewReplacer("___", "-", "__", "_", "_", ".")

// readVariable reports false if the variable lacks the prefix, or counts as unset.
func readVariable(pair, prefix string, from source) (Entry, bool) {
	name, value, _ := strings.Cut(pair, "=")
	rest, prefixed := strings.CutPrefix(name, prefix)
	e := Entry{strings.ToLower(spelling.Replace(rest)), strings.TrimSpace(value), name, from}
	// Templates leave a variable empty to unset it. Only for this one key does an empty value have a meaning.
	return e, prefixed && (e.Value != "" || strings.HasSuffix(e.Key, "ssl.endpoint.identification.algorithm"))
}

// A Config is what a node starts with.
type Config struct {
	Settings map[string]string
	// DataDir is empty if no entry names one.
	DataDir string
	// DataDirFrom is the entry that names it.
	DataDirFrom Entry
	// Warnings say what was ignored or overruled.
	Warnings []string
}

// The keys that name the data directory. log.dirs takes precedence.
const (
	logDirs = "log.dirs"
	logDir  = "log.dir"
)

// NamesDataDir reports whether e is about the data directory.
func (e Entry) NamesDataDir() bool { return e.Key == logDirs || e.Key == logDir }

func (e Entry) family() string {
	if key, ok := settings.Lookup(e.Key); ok {
		return key.Family
	} else if e.NamesDataDir() {
		return logDirs
	}
	return e.Key
}

type resolver struct {
	Config
	winners          map[string]Entry
	ignored, unknown []string
}

// Resolve chooses among the entries, and validates the result. The precedence is flags, Pawl's variables,
// Kafka's variables, and then the file, whichever synonym each uses. Within one source the last entry wins, as
// in Java.
func Resolve(entries []Entry) (Config, error) {
	r := resolver{Config: Config{Settings: map[string]string{}}, winners: map[string]Entry{}}
	entries = withImpliedListeners(entries)
	r.choose(entries)
	var errs []error
	var previous Entry
	for _, e := range entries {
		if r.winners[e.Key] == e {
			if err := r.take(e, previous); err != nil {
				errs = append(errs, fmt.Errorf("%s: %w", e.Origin, err))
			}
		}
		previous = e
		if len(errs) == maxErrors {
			break
		}
	}
	if len(errs) > 0 {
		return Config{}, errors.Join(errs...)
	}
	if _, err := settings.New(r.Settings); err != nil {
		return Config{}, r.withOrigins(err)
	}
	r.warn()
	return r.Config, nil
}

func (r *resolver) choose(entries []Entry) {
	strongest := map[string]source{}
	for _, e := range entries {
		strongest[e.family()] = max(strongest[e.family()], e.source)
	}
	for _, e := range entries {
		if e.source < strongest[e.family()] {
			continue
		}
		if earlier, ok := r.winners[e.Key]; ok && earlier.Value != e.Value && e.source == fromFile && known(e.Key) {
			r.Warnings = append(r.Warnings, fmt.Sprintf("%s is set twice: %s overrules %s", e.Key, e.Origin, earlier.Origin))
		}
		r.winners[e.Key] = e
	}
}

// take uses an entry, notes it as ignored, or says what is wrong with it.
func (r *resolver) take(e, previous Entry) error {
	key, ours := settings.Lookup(e.Key)
	switch {
	// A value that has swallowed the next line's secret may be valid, but DescribeConfigs would then show it.
	case (ours && !key.Secret || e.NamesDataDir()) && secretLine.MatchString(e.Value):
		return fmt.Errorf(`%s seems to run on into a secret: a \ at the end of a line joins the next to it`, e.Key)
	case e.NamesDataDir():
		return r.takeDataDir(e)
	case r.isForController(e.Key), key.Family == "node.id" && e.Value == "-1": // -1 asks Kafka to choose an id
		r.ignored = append(r.ignored, e.Key)
	case ours:
		if err := settings.Check(e.Key, e.Value); err != nil && !key.Secret && holdsSecret.MatchString(e.Value) {
			return fmt.Errorf("%s has a bad value, which seems to run on into a secret", e.Key)
		} else if err != nil {
			return err
		}
		r.Settings[e.Key] = e.Value
		if !key.HasEffect {
			r.ignored = append(r.ignored, e.Key)
		}
	case known(e.Key):
		r.ignored = append(r.ignored, e.Key)
		return checkSafeToIgnore(e)
	default:
		return r.takeUnknown(e, previous)
	}
	return nil
}

var (
	holdsSecret = regexp.MustCompile(`(?i)password|secret|jaas|private key`)
	secretLine  = regexp.MustCompile(`(\.password|\.secret|sasl\.jaas\.config|ssl\.keystore\.key|\.secret\.key)[\s=:]`)
	lostSlashes = regexp.MustCompile(`^[A-Za-z]:[^/\\]`)
	shellSyntax = regexp.MustCompile(`^["'~“]|\$\{|\s#`)
)

// takeDataDir refuses values that would silently put the data in an unintended place.
func (r *resolver) takeDataDir(e Entry) error {
	if _, overruled := r.winners[logDirs]; overruled && e.Key == logDir {
		r.ignored = append(r.ignored, e.Key)
		return nil
	}
	r.DataDir, r.DataDirFrom = strings.Trim(e.Value, ", "), e
	switch {
	case r.DataDir == "":
		return fmt.Errorf("%s is empty", e.Key)
	case strings.Contains(r.DataDir, ","):
		return fmt.Errorf("%s names several directories, but a node has only one: name that, here or with --data", e.Key)
	case lostSlashes.MatchString(r.DataDir) || strings.ContainsFunc(r.DataDir, unicode.IsControl):
		return fmt.Errorf(`%s reads as %.100q, since \ begins an escape: write / or \\`, e.Key, r.DataDir)
	case shellSyntax.MatchString(r.DataDir):
		return fmt.Errorf("%s would be the very path %.100q: quotes, ~, ${...} and # mean nothing in a value", e.Key, r.DataDir)
	}
	return nil
}

func (r *resolver) isForController(key string) bool {
	for name := range strings.SplitSeq(strings.ToLower(r.winners["controller.listener.names"].Value), ",") {
		if strings.HasPrefix(key, listenerPrefix+strings.TrimSpace(name)+".") {
			return true
		}
	}
	return false
}

// withOrigins appends to an error the place where each key that it mentions was set.
func (r *resolver) withOrigins(err error) error {
	words := strings.FieldsFunc(err.Error(), func(c rune) bool { return strings.ContainsRune(" ,:;=", c) })
	for _, word := range words {
		if key, ok := settings.BrokerDefault(word); ok {
			words = append(words, key)
		} else if word == "listener" {
			words = append(words, "listeners")
		}
	}
	var origins []string
	for _, key := range slices.Sorted(maps.Keys(r.Settings)) {
		if slices.Contains(words, key) {
			origins = append(origins, key+" is from "+r.winners[key].Origin)
		}
	}
	if len(origins) == 0 {
		return err
	}
	return fmt.Errorf("%w (%s)", err, strings.Join(origins, "; "))
}

func (r *resolver) warn() {
	list := func(keys []string) string {
		return strings.Join(slices.Compact(slices.Sorted(slices.Values(keys))), ", ")
	}
	if len(r.ignored) > 0 {
		r.Warnings = append(r.Warnings, "ignoring Kafka's settings that mean nothing here: "+list(r.ignored))
	}
	if len(r.unknown) > 0 {
		r.Warnings = append(r.Warnings, "ignoring names that neither Pawl nor Kafka has: "+list(r.unknown))
	}
}
