package commitlog

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"
	"syscall"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// The kinds of record in the journal.
const (
	recordState   = 1 // a log's state; if empty, the log must be rebuilt from its segments
	recordRemoved = 2
	recordPart    = 3 // to be appended to the log's state
)

const (
	// After the header comes a length up to which the file is known to be whole.
	// It tells damage from a torn end.
	lengthBytes = 8 + checksumBytes
	recordsAt   = headerBytes + lengthBytes
	// A record has a size, a kind and a name's length, the name and state, and a
	// checksum.
	recordOverhead    = 4 + 2 + checksumBytes
	journalSlackBytes = 1 << 20
)

// The journal is the one file that holds every log's latest snapshot, so that a
// checkpoint costs one fsync of its own however many logs it covers.
type journal struct {
	fs   vfs.FS
	path string
	// The file is rewritten when it is this far past twice its live records.
	slackBytes   int64
	reserveBytes int64

	waitingMu sync.Mutex
	waiting   []snapshot // for whichever call of save passes the gate next

	writing   gate // guards the rest
	states    map[string][]byte
	liveBytes int64
	size      int64 // of the records
	allocated int64 // with the zeros after them
	stale     bool  // a write failed, so the file must be replaced
	// unsaved holds, for each log, the snapshot that is in states but may not be
	// in the file.
	unsaved map[*Log]snapshot
}

func appendRecord(data []byte, kind byte, name string, state []byte) []byte {
	from := len(data)
	data = be.AppendUint32(data, uint32(recordOverhead+len(name)+len(state)))
	data = append(append(append(data, kind, byte(len(name))), name...), state...)
	return seal(data, from, 0)
}

func encodeLength(n int64) []byte { return seal(be.AppendUint64(nil, uint64(n)), 0, 0) }

func (j *journal) set(kind byte, name string, state []byte) {
	if kind == recordPart {
		kind, state = recordState, append(j.states[name], state...)
	}
	if old, ok := j.states[name]; ok {
		j.liveBytes -= int64(recordOverhead + len(name) + len(old))
		delete(j.states, name)
	}
	if kind == recordState {
		j.states[name] = state
		j.liveBytes += int64(recordOverhead + len(name) + len(state))
	}
}

// lostState stands for a state that was in a damaged journal. Like an empty state it has
// the log rebuilt, but nobody has accepted that segments may be missing.
var lostState = []byte{0}

// load reads the file, cuts off a torn end, and makes the rest durable.
func (j *journal) load() error {
	data, err := vfs.ReadFile(j.fs, j.path)
	if err != nil {
		return err
	}
	whole, end, err := parseJournal(j.path, data, func(kind byte, name string, state []byte) { j.set(kind, name, slices.Clone(state)) })
	if err != nil {
		return err
	}
	j.size, j.stale = whole, be.Uint32(data[8:]) != journalFormat.version
	torn := !allZeros(data[end:])
	if !torn {
		j.allocated = int64(len(data))
	}
	if !torn && whole == end {
		return nil
	}
	// Writing the last records again covers an fsync that failed before a restart.
	return j.append(data[whole:end], torn)
}

// parseJournal visits the records. It returns the length that is known to be whole, and
// where the sound records end.
func parseJournal(path string, data []byte, visit func(kind byte, name string, state []byte)) (whole, end int64, err error) {
	if err := journalFormat.check(path, data); err != nil {
		return 0, 0, err
	} else if len(data) < recordsAt {
		return 0, 0, damaged(path, int64(len(data)), "the file is too short")
	}
	whole = recordsAt
	if length := data[headerBytes:recordsAt]; sealed(length, 0) {
		whole = max(whole, int64(be.Uint64(length)))
	}
	rest := data[recordsAt:]
	for len(rest) >= recordOverhead {
		size, kind, nameBytes := int64(be.Uint32(rest)), rest[4], int64(rest[5])
		if size < recordOverhead+nameBytes || size > int64(len(rest)) || !sealed(rest[:size], 0) {
			break
		}
		if kind < recordState || kind > recordPart {
			return 0, 0, fmt.Errorf("%s has an %w at byte %d: a record has the unknown kind %d", path, errVersion, len(data)-len(rest), kind)
		}
		body := rest[6 : size-checksumBytes]
		visit(kind, string(body[:nameBytes]), body[nameBytes:])
		rest = rest[size:]
	}
	if end = int64(len(data) - len(rest)); end < whole {
		return 0, 0, damaged(path, end, "a record is not valid")
	}
	return whole, end, nil
}

// verify reads the file again. The caller holds writing.
func (j *journal) verify() error {
	data, err := vfs.ReadFile(j.fs, j.path)
	if err == nil {
		_, _, err = parseJournal(j.path, data, func(byte, string, []byte) {})
	}
	return err
}

// lose has a log rebuilt from its segments.
func (j *journal) lose(name string) error {
	j.writing.enter()
	defer j.writing.leave()
	j.set(recordState, name, lostState)
	return j.commit(appendRecord(nil, recordState, name, lostState))
}

func (j *journal) stateOf(name string) (state []byte, recorded bool) {
	j.writing.enter()
	defer j.writing.leave()
	state, recorded = j.states[name]
	return state, recorded
}

// append adds records to the file, durably.
func (j *journal) append(records []byte, truncate bool) (err error) {
	f, err := j.fs.OpenFile(j.path, os.O_RDWR)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	size := j.size + int64(len(records))
	if _, err = f.WriteAt(records, j.size); err == nil && truncate {
		err = f.Truncate(size)
	}
	if err == nil {
		err = f.Sync()
	}
	if err != nil {
		return err
	}
	j.size = size
	_, err = f.WriteAt(encodeLength(size), headerBytes) // needs no fsync: an old length is still true
	return err
}

func (j *journal) rewrite() error {
	size := recordsAt + j.liveBytes
	data := append(slices.Grow(journalFormat.header(), int(size)), encodeLength(size)...)
	for _, name := range slices.Sorted(maps.Keys(j.states)) {
		data = appendRecord(data, recordState, name, j.states[name])
	}
	j.size, j.allocated = size, size+j.reserveBytes
	err := vfs.ReplaceFile(j.fs, j.path, append(data, make([]byte, j.reserveBytes)...))
	if j.reserveBytes > 0 && errors.Is(err, syscall.ENOSPC) {
		j.allocated = size
		err = vfs.ReplaceFile(j.fs, j.path, data)
	}
	return err
}

// commit brings the file up to date with states, given the records that it lacks.
func (j *journal) commit(records []byte) (err error) {
	if j.stale || j.size+int64(len(records)) > 2*j.liveBytes+j.slackBytes && j.hasRoomToRewrite() {
		err = j.rewrite()
	} else if len(records) > 0 {
		err = j.append(records, false)
	}
	if j.stale = err != nil; j.stale {
		return err
	}
	for l, saved := range j.unsaved {
		l.mu.Lock()
		l.savedVersion, l.savedEnd = saved.version, saved.end
		l.mu.Unlock()
	}
	j.unsaved = nil
	return nil
}

// save records snapshots, but for those that later ones have overtaken and those
// of removed logs. If it fails, the next call records them. Calls that wait behind
// one write share the next.
func (j *journal) save(snapshots []snapshot) error {
	j.waitingMu.Lock()
	j.waiting = append(j.waiting, snapshots...)
	j.waitingMu.Unlock()
	j.writing.enter()
	defer j.writing.leave()
	j.waitingMu.Lock()
	shared := j.waiting
	j.waiting = nil
	j.waitingMu.Unlock()
	if err := j.record(shared); err != nil && j.stale {
		return err
	}
	// There may have been no room for the write that these were to share.
	return j.record(snapshots)
}

func (j *journal) record(snapshots []snapshot) error {
	if err := j.makeRoom(snapshots); err != nil {
		return err
	}
	var records []byte
	for _, s := range snapshots {
		l := s.log
		if l == nil {
			continue
		}
		l.mu.Lock()
		wanted := !l.closed && s.version > max(l.savedVersion, j.unsaved[l].version)
		l.mu.Unlock()
		if wanted {
			if j.unsaved == nil {
				j.unsaved = map[*Log]snapshot{}
			}
			j.unsaved[l] = s
			j.set(s.kind(), l.name, s.state)
			records = appendRecord(records, s.kind(), l.name, s.state)
		}
	}
	return j.commit(records)
}

// forget drops the records of removed logs.
func (j *journal) forget(names []string) error {
	j.writing.enter()
	defer j.writing.leave()
	var records []byte
	for _, name := range names {
		if _, ok := j.states[name]; ok {
			j.set(recordRemoved, name, nil)
			records = appendRecord(records, recordRemoved, name, nil)
		}
	}
	return j.commit(records)
}
