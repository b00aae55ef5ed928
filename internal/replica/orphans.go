package replica

import (
	"regexp"
	"slices"
	"strconv"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// logNamePattern matches what logName returns.
var logNamePattern = regexp.MustCompile(`^.+-(\d{1,9})\.([0-9a-f]{32})$`)

// wasRemoved reports whether the metadata says that this node's replica was deleted or
// moved away. That it is absent proves nothing, since the metadata may be an older copy.
func (m *Manager) wasRemoved(topicID uuid.UUID, index int) bool {
	topic := m.Cluster.TopicByID(topicID)
	if topic == nil {
		return m.Cluster.Deleted(topicID)
	}
	if m.Stamper.MetadataIsOlder() {
		return false // the replica may have been moved back since, whereas a deletion is final
	}
	return index < len(topic.Partitions) && slices.Contains(topic.Partitions[index].Removed, m.nodeID)
}

// removeReleased deletes the log of a partition that has just left the metadata.
func (m *Manager) removeReleased(p *Partition) {
	// Nodes of the first release leave no evidence but the change itself.
	if m.wasRemoved(p.topicID, int(p.Index)) || m.Cluster.FeatureLevel() < meta.SafeguardsLevel {
		m.removeLog(p.logName)
	} else {
		m.reportOrphan(p.logName)
	}
}

// removeOrphans finishes the deletions that a crash cut short, or that this node
// was away for.
func (m *Manager) removeOrphans() {
	m.hosting.Lock()
	defer m.hosting.Unlock()
	held := map[string]bool{}
	for _, p := range m.partitions() {
		held[p.logName] = p.view().Held
	}
	for _, name := range m.Logs.Names() {
		parts := logNamePattern.FindStringSubmatch(name)
		if held[name] || parts == nil {
			continue
		}
		index, _ := strconv.Atoi(parts[1]) // the pattern has made sure
		if m.wasRemoved(uuid.MustParse(parts[2]), index) || !m.Logs.HasFiles(name) {
			m.Logger.Info("removing the files of a deleted partition", "log", name)
			m.removeLog(name)
		} else {
			m.reportOrphan(name)
		}
	}
}

func (m *Manager) reportOrphan(name string) {
	m.Logger.Warn("keeping a log that the metadata neither gives to this node nor says was deleted: "+
		"if the metadata is an older copy, restore the newer one; if the log can go, stop the node and delete its directory", "log", name)
}

// removeLog is not timed as a disk operation, since a healthy disk takes long to free a large log.
func (m *Manager) removeLog(name string) {
	if err := m.Logs.Remove(name); err != nil {
		m.Logger.Error("cannot remove a deleted partition's files; the next start tries again", "log", name, "cause", err)
	}
}
