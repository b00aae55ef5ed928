package meta

import (
	"encoding/json"
	"fmt"
)

// A FeatureLevel says what the nodes of a cluster may rely on each other to understand, like Kafka's
// metadata.version. It rises once every registered node supports a higher level, and never falls. A binary that
// supports only a lower level is refused.
type FeatureLevel int

const (
	// InitialLevel is the level of the first release, which did not store a level.
	InitialLevel FeatureLevel = 1
	// SafeguardsLevel adds the comparison of logs after a crash, the refusal to truncate committed records,
	// tombstones for topics, and Health reports.
	SafeguardsLevel FeatureLevel = 2

	// SupportedLevel is the highest that this binary knows.
	SupportedLevel = SafeguardsLevel
)

// clusterRecord is the value of clusterIDKey. At InitialLevel only the id is stored. At a higher level the
// record has version 2, so that the first release refuses it. That release would have ignored a new key.
type clusterRecord struct {
	ID           string       `json:"id"`
	FeatureLevel FeatureLevel `json:"featureLevel"`
}

const leveledVersion = 2

func (r clusterRecord) encode() json.RawMessage {
	if r.FeatureLevel <= InitialLevel {
		return encode(r.ID)
	}
	return encodeVersion(leveledVersion, r)
}

func decodeCluster(entry Entry) (record clusterRecord, err error) {
	var stored envelope[json.RawMessage]
	if json.Unmarshal(entry.Value, &stored) != nil || stored.Version != leveledVersion {
		record.ID, err = decode[string](entry)
		return record, err
	}
	if err := json.Unmarshal(stored.Data, &record); err != nil {
		return record, err
	}
	if record.FeatureLevel > SupportedLevel {
		return record, fmt.Errorf("the cluster is at feature level %d, and this binary supports up to %d: it needs a newer Pawl",
			record.FeatureLevel, SupportedLevel)
	}
	return record, nil
}

// FeatureLevel returns the cluster's level.
func (c *Cluster) FeatureLevel() FeatureLevel {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return max(c.state.cluster.FeatureLevel, InitialLevel)
}

// SetCluster names the cluster, and sets its level.
func (e *Edit) SetCluster(id string, level FeatureLevel) {
	e.putEncoded(clusterIDKey, clusterRecord{id, level}.encode())
}

// ExpectNode makes the commit fail if the node's record has changed since the plan read it.
func (e *Edit) ExpectNode(id int32) { e.expect(nodeKey(nodePrefix, id)) }
