package schedule

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// The manifest holds the ledger and names the runs. Like them it is not fsynced:
// an older one is as true as the newest, and a torn one is noticed.
const (
	manifestName  = "manifest"
	manifestMagic = "PAWLSCHD"
	indexVersion  = 1
)

// save records the index, so that a start goes on from its position.
func (x *index) save() error {
	if err := x.resolve(); err != nil {
		return err
	}
	if err := x.flush(); err != nil {
		return err
	}
	data, err := x.encode()
	if err == nil {
		err = x.dir.writeAt(manifestName+".tmp", binary.BigEndian.AppendUint32(data, crc32.Checksum(data, castagnoli)), 0)
	}
	if err == nil {
		path := filepath.Join(x.dir.path, manifestName)
		err = x.dir.fs.Rename(path+".tmp", path)
	}
	if err != nil {
		return err
	}
	for _, c := range x.obsolete {
		x.dir.remove(c.fileName())
	}
	x.obsolete, x.unsavedBytes = nil, 0
	return nil
}

func (x *index) encode() (data []byte, err error) {
	data = appendNumbers([]byte(manifestMagic), indexVersion, x.base, x.position, int64(x.epoch),
		x.last.at, int64(x.last.epoch), x.last.targetOffset)
	for _, set := range []*offsets{&x.pending, &x.unrecorded} {
		if data, err = set.appendTo(data); err != nil {
			return nil, err
		}
	}
	if data, err = x.weight.appendTo(data); err != nil {
		return nil, err
	}
	data = appendNumbers(data, int64(x.undecided))
	for producerID, ops := range x.open {
		for _, op := range ops {
			cancel := int64(0)
			if op.cancel {
				cancel = 1
			}
			data = appendNumbers(data, producerID, int64(op.row.first), int64(op.row.second), int64(op.row.third),
				int64(op.id.high), int64(op.id.low), cancel, x.contested[op.id].armed)
		}
	}
	for _, t := range []*table{&x.due, &x.ids} {
		data = appendNumbers(data, int64(len(t.runs)))
		for _, c := range t.runs {
			data = appendNumbers(data, int64(c.name), c.rows, int64(len(c.fences)))
			for _, fence := range c.fences {
				data = appendNumbers(data, int64(fence))
			}
		}
	}
	return data, nil
}

func (x *index) decode(d *decoder) {
	word := func() uint64 { return uint64(d.number()) }
	x.base, x.position, x.epoch = d.number(), d.number(), int32(d.number())
	x.last = checkpointed{d.number(), int32(d.number()), d.number()}
	x.pending.decode(d)
	x.unrecorded.decode(d)
	x.weight.decode(d)
	for range d.count() {
		producerID := d.number()
		op := operation{row{word(), word(), word()}, id{word(), word()}, d.number() != 0}
		x.postpone(producerID, op)
		if armed := d.number(); op.id != (id{}) {
			c := x.contested[op.id]
			c.armed = armed
			x.contested[op.id] = c
		}
	}
	for _, t := range []*table{&x.due, &x.ids} {
		for range d.count() {
			r := &run{name: word(), rows: d.number()}
			r.fences = make([]uint64, d.count())
			for i := range r.fences {
				r.fences[i] = word()
			}
			t.runs = append(t.runs, cursor{run: r})
		}
	}
}

// loadIndex returns the index that was last saved, or nil if none was, and removes
// the files that are not part of it.
func loadIndex(dir directory) (*index, error) {
	entries, err := dir.fs.List(dir.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var x *index
	missing := map[string]bool{}
	if slices.ContainsFunc(entries, func(e vfs.Entry) bool { return e.Name == manifestName }) {
		if x, err = readManifest(dir); err != nil {
			return nil, err
		}
		for _, c := range slices.Concat(x.due.runs, x.ids.runs) {
			missing[c.fileName()] = true
		}
	}
	for _, e := range entries {
		if !missing[e.Name] && e.Name != manifestName {
			dir.remove(e.Name)
		}
		delete(missing, e.Name)
	}
	if len(missing) > 0 {
		return nil, fmt.Errorf("%w: %d of its files are missing", errDamaged, len(missing))
	}
	return x, nil
}

func readManifest(dir directory) (*index, error) {
	data, err := vfs.ReadFile(dir.fs, filepath.Join(dir.path, manifestName))
	if err != nil {
		return nil, err
	}
	size := len(data) - crc32.Size
	if size < len(manifestMagic) || !bytes.HasPrefix(data, []byte(manifestMagic)) ||
		crc32.Checksum(data[:size], castagnoli) != binary.BigEndian.Uint32(data[size:]) {
		return nil, fmt.Errorf("%w: its manifest has the wrong checksum", errDamaged)
	}
	d := &decoder{data: data[len(manifestMagic):size]}
	if version := d.number(); version != indexVersion {
		return nil, fmt.Errorf("its format is version %d, not %d", version, indexVersion)
	}
	x := newIndex(dir, 0)
	x.decode(d)
	if d.broken {
		return nil, fmt.Errorf("%w: its manifest is malformed", errDamaged)
	}
	return x, nil
}
