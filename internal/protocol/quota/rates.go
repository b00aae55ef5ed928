package quota

import (
	"net/netip"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// A scope says how a quota refers to the user, or to the client id.
type scope int8

const (
	named     scope = iota
	byDefault       // each name that has no quota of its own, separately
	ignored         // all names together
)

type part struct {
	scope scope
	name  string
}

type entity struct{ user, client part }

// rates holds the quotas of one kind, as amounts a second.
type rates map[entity]float64

// newRates picks out the limits called key. It returns nil if there are none.
func newRates(quotas []meta.Quota, key string, entityOf func(meta.Entity) entity) *rates {
	r := rates{}
	for _, quota := range quotas {
		if rate := quota.Limits[key]; rate > 0 {
			r[entityOf(quota.Entity)] = rate
		}
	}
	if len(r) == 0 {
		return nil
	}
	return &r
}

func clientOf(e meta.Entity) entity { return entity{partOf(e, "user"), partOf(e, "client-id")} }

// addressOf puts an address in the place of the user, spelled as MayConnect spells it.
func addressOf(e meta.Entity) entity {
	ip := partOf(e, "ip")
	if address, err := netip.ParseAddr(ip.name); err == nil {
		ip.name = address.Unmap().WithZone("").String()
	}
	return entity{ip, part{scope: ignored}}
}

func partOf(e meta.Entity, kind string) part {
	name, ok := e[kind]
	switch {
	case !ok:
		return part{scope: ignored}
	case name == nil:
		return part{scope: byDefault}
	}
	return part{named, *name}
}

// match returns a client's rate, or 0, and the entity that is charged. The
// user decides before the client id, and a name beats the default.
func (r *rates) match(user, clientID string) (charged entity, rate float64) {
	if r == nil {
		return entity{}, 0
	}
	for _, u := range [...]part{{named, user}, {scope: byDefault}, {scope: ignored}} {
		for _, c := range [...]part{{named, clientID}, {scope: byDefault}, {scope: ignored}} {
			if rate, ok := (*r)[entity{u, c}]; ok {
				return entity{u.resolve(user), c.resolve(clientID)}, rate
			}
		}
	}
	return entity{}, 0
}

func (p part) resolve(name string) part {
	if p.scope == ignored {
		return p
	}
	return part{named, name}
}
