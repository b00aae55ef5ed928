package settings

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// A Type is a setting's type, numbered as in Kafka's protocol.
type Type int8

const (
	boolean Type = 1
	text    Type = 2
	integer Type = 3
	long    Type = 5
	double  Type = 6
	list    Type = 7
	// password is a secret: its value is in no error and no description.
	password Type = 9
)

// Limits on one value. Only lists of replicas need the protocol's full length.
const (
	maxValueBytes     = 256
	maxLongValueBytes = math.MaxInt16
)

// A setting is one row of a table. It has an effect if it fills a field, or is the broker's default for a topic
// setting that fills a field.
type setting struct {
	name   string
	kind   Type
	preset string // the default; "" means no value, or an empty list
	allow  rule
	// allowNew is a stricter rule for new values. A value that is already stored need only pass allow.
	allowNew rule
	doc      string // sent to clients by DescribeConfigs, so it must make sense on its own
	dynamic  bool   // a broker setting that may change at run time
	hidden   bool   // described only where it is set
	capped   bool   // a replica count, whose default is lowered in a small cluster

	toBroker func(*Broker, value)
	toTopic  func(*Topic, value)
	// toListener fills a field of each listener. The listener's own prefixed setting takes precedence.
	toListener func(*Listener, value)

	// inherits names the broker settings that give a topic setting its default, highest precedence first.
	// deriveTopicDefaults makes their rows.
	inherits []synonym

	// Only derived rows have these.
	defaultFor *setting
	family     []*setting // this row and its synonyms, highest precedence first
	unitMs     int64      // the length of its unit, if that is minutes or hours
}

type synonym struct {
	name   string
	preset string
	unitMs int64
}

// A value is a parsed setting. Its text is always set, in the form that Kafka
// reports; the other fields are set according to the type.
type value struct {
	text   string
	on     bool
	number int64
	ratio  float64
	items  []string
}

// A rule bounds a setting's values. The zero rule allows all of its type.
type rule struct {
	text     string
	advice   string // appended to the error
	holds    func(value) bool
	maxBytes int
}

func atLeast(least int64) rule {
	return rule{text: fmt.Sprintf("at least %d", least), holds: func(v value) bool { return v.number >= least }}
}

func between(least, most int64) rule {
	return rule{text: fmt.Sprintf("%d to %d", least, most), holds: func(v value) bool { return least <= v.number && v.number <= most }}
}

var notZero = rule{text: "negative, or at least 1", holds: func(v value) bool { return v.number != 0 }}

// automaticOr allows -1, which leaves the choice to Pawl, beside what r allows.
func automaticOr(r rule) rule {
	return rule{text: "-1, or " + r.text, holds: func(v value) bool { return v.number == -1 || r.holds(v) }}
}

func oneOf(choices ...string) rule {
	return rule{text: strings.Join(choices, " or "), holds: func(v value) bool { return slices.Contains(choices, v.text) }}
}

func anyCase(choices ...string) rule {
	return rule{text: strings.Join(choices, " or "), holds: func(v value) bool {
		return slices.ContainsFunc(choices, func(choice string) bool { return strings.EqualFold(choice, v.text) })
	}}
}

func (r rule) advising(advice string) rule {
	r.advice = "; " + advice
	return r
}

func anyOf(choices ...string) rule {
	return rule{text: "any of " + strings.Join(choices, " and "), holds: func(v value) bool {
		return !slices.ContainsFunc(v.items, func(item string) bool { return !slices.Contains(choices, item) })
	}}
}

var (
	fraction    = rule{text: "0 to 1", holds: func(v value) bool { return 0 <= v.ratio && v.ratio <= 1 }}
	replicaList = rule{text: "a star, or partition:node pairs", holds: namesReplicas, maxBytes: maxLongValueBytes}
)

func namesReplicas(v value) bool {
	digits := func(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }
	return v.text == "*" || !slices.ContainsFunc(v.items, func(item string) bool {
		partition, node, _ := strings.Cut(item, ":")
		return item != "" && (!digits(partition) || !digits(node))
	})
}

func (s *setting) checkSize(given string) error {
	if limit := cmp.Or(s.allow.maxBytes, maxValueBytes); len(given) > limit {
		return fmt.Errorf("the value of %s is %d bytes long, and the limit is %d", s.name, len(given), limit)
	}
	return nil
}

func (s *setting) parse(given string) (value, error) {
	if err := s.checkSize(given); err != nil {
		return value{}, err
	}
	if s.kind == password {
		return value{text: trim(given)}, nil
	}
	v, err := s.kind.parse(trim(given))
	if err == nil && s.allow.holds != nil && !s.allow.holds(v) {
		err = errors.New(s.allow.text + s.allow.advice)
	}
	if err != nil {
		return value{}, fmt.Errorf("%s cannot be %.100q: it must be %w", s.name, given, err)
	}
	return v, nil
}

// checkNew validates a new value, as opposed to a stored value.
func (s *setting) checkNew(given string) error {
	v, err := s.parse(given)
	if err == nil && s.allowNew.holds != nil && !s.allowNew.holds(v) {
		return fmt.Errorf("%s cannot be %.100q: it must be %s%s", s.name, given, s.allowNew.text, s.allowNew.advice)
	}
	return err
}

// valueIn returns the setting's value in values, if it has a valid one there.
func (s *setting) valueIn(values map[string]string) (value, bool) {
	given, ok := values[s.name]
	if !ok {
		return value{}, false
	}
	v, err := s.parse(given)
	return v, err == nil
}

// trim drops spaces and control characters from both ends, as Kafka does.
func trim(s string) string { return strings.TrimFunc(s, func(r rune) bool { return r <= ' ' }) }

// parse reads a value. Its error completes the words "it must be".
func (t Type) parse(s string) (value, error) {
	switch t {
	case boolean:
		if s = strings.ToLower(s); s != "true" && s != "false" {
			return value{}, errors.New("true or false")
		}
		return value{text: s, on: s == "true"}, nil
	case integer, long:
		bits := 64
		if t == integer {
			bits = 32
		}
		n, err := strconv.ParseInt(s, 10, bits)
		if err != nil {
			return value{}, fmt.Errorf("a whole number that fits in %d bits", bits)
		}
		return numberValue(n), nil
	case double:
		f, err := strconv.ParseFloat(s, 64)
		if err != nil || math.IsNaN(f) || math.IsInf(f, 0) {
			return value{}, errors.New("a number")
		}
		return value{text: formatDouble(f), ratio: f}, nil
	case list:
		items := distinct(splitList(s))
		return value{text: strings.Join(items, ","), items: items}, nil
	}
	return value{text: s}, nil
}

func numberValue(n int64) value { return value{text: strconv.FormatInt(n, 10), number: n} }

func splitList(s string) []string {
	if s == "" {
		return nil
	}
	items := strings.Split(s, ",")
	for i, item := range items {
		items[i] = trim(item)
	}
	return items
}

// distinct returns items without duplicates, and without those in without.
func distinct(items []string, without ...string) []string {
	seen := map[string]bool{}
	for _, item := range without {
		seen[item] = true
	}
	var kept []string
	for _, item := range items {
		if !seen[item] {
			seen[item], kept = true, append(kept, item)
		}
	}
	return kept
}

// formatDouble writes f as Java does, since tools that manage topics compare
// the text: 1.0, 0.25, 1.0E-4.
func formatDouble(f float64) string {
	digits, exponent := strconv.FormatFloat(f, 'f', -1, 64), ""
	if size := math.Abs(f); size != 0 && (size < 1e-3 || size >= 1e7) {
		digits, exponent, _ = strings.Cut(strconv.FormatFloat(f, 'E', -1, 64), "E")
		exponent = "E" + strings.TrimLeft(exponent[:1], "+") + strings.TrimLeft(exponent[1:], "0")
	}
	if !strings.Contains(digits, ".") {
		digits += ".0"
	}
	return digits + exponent
}
