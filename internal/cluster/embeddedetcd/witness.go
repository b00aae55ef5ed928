package embeddedetcd

import (
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"sync"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

const (
	witnessFile    = "witness.json"
	witnessVersion = 1
)

// A witness remembers how much of etcd's log each other node has said that it holds.
// A node that later starts with less was restored from an older copy.
type witness struct {
	path string

	mu      sync.Mutex
	known   witnessedCounts
	unsaved bool
}

// witnessedCounts is the content of a witness's file.
type witnessedCounts struct {
	Version   int              `json:"version"`
	Cluster   string           `json:"cluster"`
	Committed map[int32]uint64 `json:"holds"`
}

// openWitness starts afresh if the file is missing or unreadable. The other nodes soon say it all again.
func openWitness(dir string) *witness {
	w := &witness{path: filepath.Join(dir, witnessFile)}
	data, err := os.ReadFile(w.path)
	if err != nil || json.Unmarshal(data, &w.known) != nil || w.known.Version != witnessVersion {
		w.known = witnessedCounts{}
	}
	return w
}

// note records another node's count.
func (w *witness) note(other status) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.known.Cluster != other.Cluster || w.known.Committed == nil {
		w.known = witnessedCounts{Version: witnessVersion, Cluster: other.Cluster, Committed: map[int32]uint64{}}
	}
	if w.known.Committed[other.Node] != other.Committed {
		w.known.Committed[other.Node], w.unsaved = other.Committed, true
	}
}

// of returns what is known of a cluster's nodes, by node id.
func (w *witness) of(cluster string) map[int32]uint64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.known.Cluster != cluster {
		return nil
	}
	return maps.Clone(w.known.Committed)
}

// save writes the counts if they have changed. If it fails, the older file is still a valid lower bound. It
// must not be called concurrently.
func (w *witness) save() {
	w.mu.Lock()
	data, err := json.Marshal(w.known)
	unsaved := w.unsaved
	w.unsaved = false
	w.mu.Unlock()
	if unsaved && (err != nil || vfs.ReplaceFile(vfs.Disk, w.path, append(data, '\n')) != nil) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.unsaved = true
	}
}
