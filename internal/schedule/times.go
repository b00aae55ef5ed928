package schedule

import (
	"errors"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const (
	// As milliseconds, the numbers between these lie in 1970 to 1973. As seconds
	// they lie in 1973 to 5138, which is what their sender meant.
	leastEpochSeconds = 1e8
	leastEpochMs      = 1e11
	// farMs stands for any number that is larger still, and is past every limit.
	farMs = 1 << 60
)

var decimal = regexp.MustCompile(`^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$`)

// parseDigits reads the usual spelling of milliseconds, and allocates nothing.
func parseDigits(text []byte) (ms int64, ok bool) {
	for _, c := range text {
		if c < '0' || c > '9' {
			return 0, false
		}
		ms = ms*10 + int64(c-'0')
	}
	return ms, len(text) > 0 && len(text) <= 18
}

// parseDecimal reads the rest, such as the fractions of Python's time.time()*1000.
func parseDecimal(text string) (ms int64, ok bool) {
	if !decimal.MatchString(text) {
		return 0, false
	}
	number, _ := strconv.ParseFloat(text, 64) // out of range, it is an infinity
	return roundUp(number), true
}

// roundUp keeps a record from being early.
func roundUp(ms float64) int64 { return int64(math.Ceil(max(-farMs, min(ms, farMs)))) }

// unquote removes the quotes of a value that was encoded as JSON.
func unquote(text []byte) string {
	if last := len(text) - 1; last > 0 && text[0] == text[last] && (text[0] == '"' || text[0] == '\'') {
		text = text[1:last]
	}
	return strings.TrimSpace(string(text))
}

// parseInstant reads the value of deliver-at, as epoch milliseconds. Its errors
// are worded to follow the header's name and value.
func parseInstant(text []byte) (int64, error) {
	ms, ok := parseDigits(text)
	if !ok {
		spelled := unquote(text)
		if ms, ok = parseDecimal(spelled); !ok {
			return parseDate(spelled)
		}
	}
	switch {
	case ms < 0:
		return 0, errors.New("is negative, so it is not a time in epoch milliseconds")
	case leastEpochSeconds <= ms && ms < leastEpochMs:
		return 0, errors.New("looks like epoch seconds: give epoch milliseconds")
	case spellsDate(ms):
		return 0, errors.New("looks like a date: give epoch milliseconds, or an RFC 3339 time such as 2030-01-31T09:00:00Z")
	}
	return ms, nil
}

// digitLayouts are dates without punctuation. As milliseconds they lie in 1970, 1976
// and the 27th century.
var digitLayouts = [...]struct {
	year   int64 // what one adds to the number
	layout string
}{{1e4, "20060102"}, {1e8, "200601021504"}, {1e10, "20060102150405"}}

// spellsDate reports whether a number's digits are a date of this century.
func spellsDate(number int64) bool {
	for _, digits := range &digitLayouts {
		if 2000*digits.year <= number && number < 2100*digits.year {
			_, err := time.Parse(digits.layout, strconv.FormatInt(number, 10))
			return err == nil
		}
	}
	return false
}

// dateTime is RFC 3339 and what languages print in its place: a space for the T,
// no seconds, a comma, a short offset, and the zone's name after its offset.
var dateTime = regexp.MustCompile(`(?i)^(\d{4}-\d\d-\d\d)(?:[T ] *(\d\d:\d\d)(:\d\d(?:[.,]\d+)?)?)? *` +
	`(?:(Z|UTC|GMT)|(?:UTC|GMT)?([+-]\d\d):?(\d\d)?(?: [A-Z+\-\d]+)?|([A-Z]{2,5}))?(?:\[[^\]]+\])?(?: m=[+-][\d.]+)?$`)

func parseDate(text string) (int64, error) {
	at, err := time.Parse(time.RFC3339, text)
	if err != nil {
		if at, err = parseLooseDate(text); err != nil {
			return 0, err
		}
	}
	return max(at.Add(time.Millisecond-1).UnixMilli(), 0), nil
}

func parseLooseDate(text string) (time.Time, error) {
	parts := dateTime.FindStringSubmatch(text)
	if parts == nil {
		if _, err := parseUnits(text); err == nil {
			return time.Time{}, errors.New("is a duration, which belongs in " + deliverAfter)
		}
		return time.Time{}, errors.New("is neither epoch milliseconds, as text, nor an RFC 3339 time such as 2030-01-31T09:00:00Z")
	}
	date, clock, seconds, utc, hours, minutes, zoneName := parts[1], parts[2], parts[3], parts[4], parts[5], parts[6], parts[7]
	zone := "Z"
	switch {
	case clock == "":
		return time.Time{}, errors.New("has no time of day and no zone: write it like " + date + "T09:00:00Z")
	case zoneName != "":
		return time.Time{}, errors.New("names its zone, and such names are ambiguous: end it with Z or an offset such as +01:00")
	case hours != "":
		zone = hours + ":" + (minutes + "00")[:2]
	case utc == "":
		return time.Time{}, errors.New("has no time zone: end it with Z or an offset such as +01:00")
	}
	if seconds == "" {
		seconds = ":00"
	}
	at, err := time.Parse(time.RFC3339, date+"T"+clock+seconds+zone)
	if cause, ok := errors.AsType[*time.ParseError](err); ok {
		err = errors.New("is not in the calendar" + cause.Message)
	}
	return at, err
}

// parseDelay reads the value of deliver-after, as milliseconds.
func parseDelay(text []byte) (int64, error) {
	if ms, ok := parseDigits(text); ok {
		return ms, nil
	}
	spelled := unquote(text)
	if d, err := time.ParseDuration(spelled); err == nil {
		return int64(d/time.Millisecond) + min(max(int64(d%time.Millisecond), 0), 1), nil
	}
	if ms, ok := parseDecimal(spelled); ok {
		return ms, nil
	}
	if dateTime.MatchString(spelled) {
		return 0, errors.New("is a time, which belongs in " + deliverAt)
	}
	return parseUnits(spelled)
}

var (
	// isoDuration is ISO 8601's, as Java's Duration prints it.
	isoDuration = regexp.MustCompile(`(?i)^P((?:[\d.]+[YMWD])*)(?:T((?:[\d.]+[HMS])+))?$`)
	amount      = regexp.MustCompile(`^(\d+\.?\d*|\.\d+) *([a-zA-Zµμ]+)(?:,? +)?`)

	errNoDuration = errors.New("is neither milliseconds, as text, nor a duration such as 90s, 1.5h or 30d")
	errCalendar   = errors.New("may count months or years, whose lengths vary: use d for days or m for minutes")
)

var unitNames = map[time.Duration]string{
	time.Nanosecond:    "ns",
	time.Microsecond:   "us µs μs",
	time.Millisecond:   "ms msec msecs milli millis millisecond milliseconds",
	time.Second:        "s sec secs second seconds",
	time.Minute:        "m min mins minute minutes",
	time.Hour:          "h hr hrs hour hours",
	24 * time.Hour:     "d day days",
	7 * 24 * time.Hour: "w wk week weeks",
	0:                  "mo month months y yr year years",
}

var units = func() map[string]time.Duration {
	byName := map[string]time.Duration{}
	for unit, names := range unitNames {
		for name := range strings.FieldsSeq(names) {
			byName[name] = unit
		}
	}
	return byName
}()

// parseUnits reads the durations that Go does not: days, words, spaces, capitals.
func parseUnits(text string) (int64, error) {
	if iso := isoDuration.FindStringSubmatch(strings.ToUpper(text)); iso != nil {
		text = iso[1] + strings.ToLower(iso[2])
	}
	if text == "" {
		return 0, errNoDuration
	}
	var ns float64
	for text != "" {
		parts := amount.FindStringSubmatch(text)
		if parts == nil {
			return 0, errNoDuration
		}
		unit, known := units[strings.ToLower(parts[2])]
		if !known {
			return 0, errNoDuration
		} else if unit == 0 || parts[2] == "M" {
			return 0, errCalendar
		}
		count, _ := strconv.ParseFloat(parts[1], 64) // out of range, it is an infinity
		ns, text = ns+math.Round(count*float64(unit)), text[len(parts[0]):]
	}
	return roundUp(ns / float64(time.Millisecond)), nil
}
