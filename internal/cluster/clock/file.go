package clock

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// The file is its name and version on one line, and then a checksum and the history in JSON.
// The checksum covers the first line too, so that damage cannot pass for a later version.
const (
	fileName    = "pawl clock "
	fileVersion = 1
)

func encode(version int, body []byte) []byte {
	first := fmt.Appendf(nil, "%s%d\n", fileName, version)
	sum := crc32.Update(crc32.ChecksumIEEE(first), crc32.IEEETable, body)
	return fmt.Appendf(first, "%08x %s\n", sum, body)
}

// load returns nil if there is no usable history. That is safe: it only delays expiry by one trial.
func load(cfg Config) (*history, error) {
	data, err := vfs.ReadFile(cfg.FS, cfg.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	first, second, _ := bytes.Cut(data, []byte("\n"))
	_, body, _ := bytes.Cut(bytes.TrimSpace(second), []byte(" "))
	var version int
	_, _ = fmt.Sscanf(string(first), fileName+"%d", &version) // if it fails, the file is not whole
	intact := bytes.Equal(data, encode(version, body))
	if intact && version > fileVersion {
		return nil, fmt.Errorf("the format of %s is version %d, not %d: it needs a newer Pawl", cfg.Path, version, fileVersion)
	}
	var past history
	if err == nil && (!intact || json.Unmarshal(body, &past) != nil) {
		err = errors.New("it is damaged")
	}
	if err != nil {
		cfg.Logger.Warn("cannot read when this node last ran, so what is already old expires only after a trial of the clock",
			"file", cfg.Path, "cause", err, "trial", Trial)
		return nil, nil
	}
	return &past, nil
}

// save may fail, as on a full disk: an old history makes the next start's gap longer.
func (c *Clock) save() {
	c.mu.Lock()
	c.read()
	past := c.timeline.history
	if c.timeline.confirmed {
		past.Jump = nil // the other nodes have vouched for the stamps that were made meanwhile
	}
	body, err := json.Marshal(past)
	c.mu.Unlock()
	if err == nil {
		err = vfs.ReplaceFile(c.cfg.FS, c.cfg.Path, encode(fileVersion, body))
	}
	if err != nil {
		c.cfg.Logger.Warn("cannot record this node's time", "file", c.cfg.Path, "cause", err)
	}
}
