package settings

import (
	"math"
	"slices"
	"strconv"
	"strings"
)

// Connections holds the limits on where connections come from, and how fast.
type Connections struct {
	MaxPerAddress int
	// MaxByHost has the addresses and host names whose limit is not MaxPerAddress.
	MaxByHost map[string]int
	// MaxRate is in connections a second, or 0 if there is no limit.
	MaxRate int
}

var connectionSettings = []*setting{
	{name: "max.connections.per.ip", kind: integer, preset: "2147483647", allow: atLeast(0),
		doc: "The maximum number of open connections from one IP address, including another node's. " +
			"If it is 0, only the addresses in max.connections.per.ip.overrides may connect.",
		toBroker: func(b *Broker, v value) { b.Connections.MaxPerAddress = v.int() }},
	{name: "max.connections.per.ip.overrides", kind: text, allow: hostLimits,
		doc: "Connection limits that replace max.connections.per.ip for particular hosts, such as " +
			"`10.0.0.7:200,app.example.com:50`. Host names are resolved when the node starts.",
		toBroker: func(b *Broker, v value) { b.Connections.MaxByHost, _ = parseHostLimits(v.text) }},
	{name: "max.connection.creation.rate", kind: integer, preset: "2147483647", allow: atLeast(1),
		doc: "The maximum number of new connections per second. Further connections wait to be accepted. " +
			"If there are several listeners, the inter-broker listener is exempt.",
		toBroker: func(b *Broker, v value) {
			if v.number < math.MaxInt32 {
				b.Connections.MaxRate = v.int()
			}
		}},
}

var hostLimits = rule{text: "host:count pairs", maxBytes: maxLongValueBytes, holds: func(v value) bool {
	_, ok := parseHostLimits(v.text)
	return ok
}}

// parseHostLimits splits each pair at its last colon, since IPv6 addresses have others.
func parseHostLimits(text string) (limits map[string]int, ok bool) {
	for _, pair := range slices.DeleteFunc(splitList(text), func(pair string) bool { return pair == "" }) {
		colon := strings.LastIndexByte(pair, ':')
		count, err := strconv.ParseUint(trim(pair[colon+1:]), 10, 31)
		if colon <= 0 || err != nil {
			return nil, false
		}
		if limits == nil {
			limits = map[string]int{}
		}
		limits[strings.Trim(pair[:colon], "[] ")] = int(count)
	}
	return limits, true
}
