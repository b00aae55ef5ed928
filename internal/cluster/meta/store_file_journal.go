package meta

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"regexp"
)

// The journal is text: a header line, then two lines for each change, the change itself and a seal. The seal is
// written only after the change is durable. So a bad line with no seal after it is a torn write, and a bad line
// with a seal after it is damage.
const (
	journalName   = "pawl metadata journal "
	journalHeader = journalName + "1\n"
	checksumWidth = len("01234567 ")
)

// JSON holds no raw line break, so no user's text can pass for a seal.
var anySeal = regexp.MustCompile(`sealed \d+\n`)

func checksum(data []byte) []byte {
	return fmt.Appendf(nil, "%08x ", crc32.ChecksumIEEE(data))
}

func encodeChange(change Change) ([]byte, error) {
	data, err := json.Marshal(change)
	return append(append(checksum(data), data...), '\n'), err
}

func encodeSeal(change Change) []byte {
	return fmt.Appendf(nil, "sealed %d\n", change.Revision)
}

// decodeJournal returns the changes in data, and whether it ends in a torn write.
func decodeJournal(data []byte) (changes []Change, torn bool, err error) {
	rest, ok := bytes.CutPrefix(data, []byte(journalHeader))
	if !ok && bytes.HasPrefix(data, []byte(journalName)) {
		return nil, false, errors.New("its format is not version 1: it needs a newer Pawl")
	}
	for ok && len(rest) > 0 {
		line, after, _ := bytes.Cut(rest, []byte("\n"))
		var change Change
		if len(line) < checksumWidth || !bytes.HasPrefix(line, checksum(line[checksumWidth:])) ||
			json.Unmarshal(line[checksumWidth:], &change) != nil {
			break
		}
		changes = append(changes, change)
		if rest, ok = bytes.CutPrefix(after, encodeSeal(change)); !ok {
			// Skip the bad seal. It is damage rather than a torn write only if another change follows.
			rest = after[min(len(after), len(encodeSeal(change))):]
		}
	}
	// A journal is created atomically with its first change, so it cannot be empty.
	if len(changes) == 0 || anySeal.Match(rest) {
		return nil, false, fmt.Errorf("it is damaged near byte %d: restore the whole data directory from a backup", len(data)-len(rest))
	}
	return changes, !ok || len(rest) > 0, nil
}
