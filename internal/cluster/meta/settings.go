package meta

import (
	"maps"
	"net/url"
	"slices"
)

// AllNodes stands for a node id in the settings that apply to every node.
const AllNodes int32 = -1

// A Quota holds the limits of one entity.
type Quota struct {
	Entity Entity             `json:"entity"`
	Limits map[string]float64 `json:"limits"`
}

// An Entity maps each of its types, such as "client-id", to a name, or to nil
// for that type's default.
type Entity map[string]*string

// Key returns a string that only equal entities share.
func (e Entity) Key() string {
	values := url.Values{}
	for kind, name := range e {
		if name == nil {
			values.Add("default", kind)
		} else {
			values.Add("named."+kind, *name)
		}
	}
	slices.Sort(values["default"])
	return values.Encode()
}

// Settings returns the dynamic broker settings of one node, or of AllNodes.
func (c *Cluster) Settings(node int32) map[string]string {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.settings[node]
}

// Quotas returns every quota, in no order.
func (c *Cluster) Quotas() []Quota {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return slices.Collect(maps.Values(c.state.quotas))
}

// Quota returns an entity's limits, and the number of entities that have a quota.
func (c *Cluster) Quota(entity Entity) (limits map[string]float64, entities int) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.state.quotas[entity.Key()].Limits, len(c.state.quotas)
}

// SetSettings replaces the dynamic broker settings of one node, or of AllNodes.
func (e *Edit) SetSettings(node int32, settings map[string]string) {
	e.putOrDelete(nodeKey(settingsPrefix, node), settings, len(settings))
}

// SetQuota replaces an entity's quota. A quota without limits is deleted.
func (e *Edit) SetQuota(quota Quota) {
	e.putOrDelete(quotaPrefix+quota.Entity.Key(), quota, len(quota.Limits))
}
