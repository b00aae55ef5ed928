package controller

import (
	"maps"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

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
