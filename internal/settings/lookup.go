package settings

import (
	"maps"
	"slices"
)

// A Key describes a broker setting to package config.
type Key struct {
	// Family is the same for all the names of one value, such as a time in hours
	// and in milliseconds.
	Family    string
	HasEffect bool
	Secret    bool
}

// Lookup finds a broker setting.
func Lookup(name string) (Key, bool) {
	s := brokerSetting(name)
	if s == nil {
		return Key{}, false
	}
	key := Key{Family: name, HasEffect: s.hasEffect(), Secret: s.kind == password}
	if s.family != nil {
		key.Family = s.family[0].name
	} else if name == brokerID {
		key.Family = nodeID
	}
	return key, true
}

// Names returns the names of the broker settings, sorted.
func Names() []string { return slices.Sorted(maps.Keys(brokerByName)) }

// BrokerDefault returns the broker setting that gives a topic setting its default.
func BrokerDefault(topicSetting string) (string, bool) {
	if s := topicByName[topicSetting]; s != nil && len(s.inherits) > 0 {
		return s.inherits[0].name, true
	}
	return "", false
}

// Check validates one broker setting by itself. New also checks the settings against each other.
func Check(name, value string) error { return checkBrokerValue(name, value) }
