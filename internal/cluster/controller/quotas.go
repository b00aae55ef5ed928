package controller

import (
	"context"
	"maps"
	"math"
	"net/netip"
	"slices"
	"unicode/utf8"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

const (
	maxQuotas          = 10_000
	maxEntityNameBytes = 1024

	ipEntity = "ip"
)

var entityTypes = []string{"user", "client-id", ipEntity}

// quotaKeys has the limits that Pawl enforces.
var quotaKeys = map[string]struct {
	forIP, whole bool
	most         float64
}{
	"producer_byte_rate":       {whole: true, most: math.MaxInt64},
	"consumer_byte_rate":       {whole: true, most: math.MaxInt64},
	"controller_mutation_rate": {most: math.MaxFloat64},
	"connection_creation_rate": {forIP: true, whole: true, most: math.MaxInt32},
}

// A QuotaAlteration changes the limits of one entity, wholly or not at all.
type QuotaAlteration struct {
	Entity  meta.Entity
	Changes []QuotaChange
}

// A QuotaChange sets or removes one limit.
type QuotaChange struct {
	Key    string
	Value  float64
	Remove bool
}

// A QuotaOutcome says what became of one entity's alteration.
type QuotaOutcome struct {
	Entity meta.Entity
	Err    error
}

// AlterQuotas makes the alterations that are valid. It returns one outcome for
// each entity, in the request's order.
func (c *Controller) AlterQuotas(ctx context.Context, alterations []QuotaAlteration, validateOnly bool) []QuotaOutcome {
	alterations, repeated := unique(alterations, func(a QuotaAlteration) string { return a.Entity.Key() })
	results := c.commit(ctx, request{items: len(alterations), validateOnly: validateOnly}, func(r *round) error {
		added := 0
		return r.each(func(i int) error {
			if repeated[alterations[i].Entity.Key()] {
				return errRepeated
			}
			return c.alterQuota(r.edit, alterations[i], &added)
		})
	})
	outcomes := make([]QuotaOutcome, len(alterations))
	for i, err := range results {
		outcomes[i] = QuotaOutcome{alterations[i].Entity, err}
	}
	return outcomes
}

// alterQuota keeps in added the net number of entities to which the edit has given quotas.
func (c *Controller) alterQuota(edit *meta.Edit, a QuotaAlteration, added *int) error {
	if err := checkEntity(a.Entity); err != nil {
		return err
	}
	_, forIP := a.Entity[ipEntity]
	old, entities := c.cluster.Quota(a.Entity)
	limits, seen := map[string]float64{}, map[string]bool{}
	maps.Copy(limits, old)
	for _, change := range a.Changes {
		if seen[change.Key] {
			return invalidRequest("%.100q is changed more than once", change.Key)
		}
		seen[change.Key] = true
		if change.Remove {
			delete(limits, change.Key)
			continue
		}
		if err := checkLimit(change.Key, change.Value, forIP); err != nil {
			return err
		}
		limits[change.Key] = change.Value
	}
	switch {
	case maps.Equal(limits, old):
		return nil
	case len(limits) == 0:
		*added--
	case old == nil && entities+*added >= maxQuotas:
		return errcode.Errorf(kerr.PolicyViolation, "%d entities have quotas, which is the limit", entities+*added)
	case old == nil:
		*added++
	}
	edit.SetQuota(meta.Quota{Entity: a.Entity, Limits: limits})
	return nil
}

func checkEntity(entity meta.Entity) error {
	if len(entity) == 0 {
		return invalidRequest("the entity is empty: give a user, a client-id or an ip")
	}
	for kind, name := range entity {
		switch {
		case !slices.Contains(entityTypes, kind):
			return unknownEntityType(kerr.InvalidRequest, kind)
		case kind == ipEntity && len(entity) > 1:
			return errMixedIP
		case name == nil:
		case *name == "" || len(*name) > maxEntityNameBytes || !utf8.ValidString(*name):
			return invalidRequest("the %s must be 1 to %d bytes of UTF-8, or null for the default", kind, maxEntityNameBytes)
		case kind == ipEntity:
			if _, err := netip.ParseAddr(*name); err != nil {
				return invalidRequest("%.100q is not an IP address", *name)
			}
		}
	}
	return nil
}

var errMixedIP = invalidRequest("an ip cannot be combined with a user or a client-id")

func unknownEntityType(code *kerr.Error, kind string) error {
	return errcode.Errorf(code, "the entity type %.100q is none of user, client-id and ip", kind)
}

func checkLimit(key string, value float64, forIP bool) error {
	rule, known := quotaKeys[key]
	switch {
	case key == "request_percentage":
		return invalidRequest("Pawl cannot enforce request_percentage, since it has no threads whose time it could share out: " +
			"use producer_byte_rate and consumer_byte_rate")
	case !known || rule.forIP != forIP:
		return invalidRequest("%.100q is not a quota that this entity can have", key)
	case math.IsNaN(value) || value <= 0 || value > rule.most:
		return invalidRequest("%s cannot be %v: it must be above 0 and at most %v", key, value, rule.most)
	case rule.whole && value != math.Trunc(value):
		return invalidRequest("%s cannot be %v: it must be a whole number", key, value)
	}
	return nil
}

// A QuotaFilter selects the entities that have a component of one type. Match is numbered as in Kafka's
// protocol.
type QuotaFilter struct {
	Type  string
	Match int8
	Name  *string
}

const (
	matchName = iota
	matchDefault
	matchAny
)

// DescribeQuotas returns the quotas that pass all filters, in a fixed order. With strict, an entity must have
// no components other than those that the filters name.
func (c *Controller) DescribeQuotas(filters []QuotaFilter, strict bool) ([]meta.Quota, error) {
	if err := checkFilters(filters); err != nil {
		return nil, err
	}
	found := map[string]meta.Quota{}
	for _, quota := range c.cluster.Quotas() {
		rejected := slices.ContainsFunc(filters, func(f QuotaFilter) bool { return !f.passes(quota.Entity) })
		if !rejected && (!strict || len(quota.Entity) == len(filters)) {
			found[quota.Entity.Key()] = quota
		}
	}
	quotas := make([]meta.Quota, 0, len(found))
	for _, key := range slices.Sorted(maps.Keys(found)) {
		quotas = append(quotas, found[key])
	}
	return quotas, nil
}

func (f QuotaFilter) passes(entity meta.Entity) bool {
	name, ok := entity[f.Type]
	switch f.Match {
	case matchName:
		return name != nil && *name == *f.Name
	case matchDefault:
		return ok && name == nil
	}
	return ok
}

func checkFilters(filters []QuotaFilter) error {
	seen := map[string]bool{}
	for _, f := range filters {
		switch {
		case f.Type == "":
			return unknownEntityType(kerr.InvalidRequest, f.Type)
		case seen[f.Type]:
			return invalidRequest("there is more than one filter on %s", f.Type)
		case !slices.Contains(entityTypes, f.Type):
			return unknownEntityType(kerr.UnsupportedVersion, f.Type)
		case f.Match < matchName || f.Match > matchAny:
			return invalidRequest("the match type %d is none of exact, default and any", f.Match)
		case (f.Match == matchName) != (f.Name != nil):
			return invalidRequest("the filter on %s must have a name if it is exact, and none otherwise", f.Type)
		}
		seen[f.Type] = true
	}
	if seen[ipEntity] && len(seen) > 1 {
		return errMixedIP
	}
	return nil
}
