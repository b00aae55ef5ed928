package index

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

// The manifest holds the caller's state and names the runs. Like them it is not fsynced:
// an older manifest is merely behind, and a torn one fails its checksum.
const (
	manifestName  = "manifest"
	manifestMagic = "PAWLSCHD"
	indexVersion  = 1
)

// Save writes the manifest, with the caller's state, and removes the runs that merges replaced.
func (x *Index) Save(state []byte) error {
	data := append(AppendNumbers([]byte(manifestMagic), indexVersion), state...)
	for _, t := range []*table{&x.due, &x.ids} {
		data = AppendNumbers(data, int64(len(t.runs)))
		for _, c := range t.runs {
			data = AppendNumbers(data, int64(c.name), c.rows, int64(len(c.fences)))
			for _, fence := range c.fences {
				data = AppendNumbers(data, int64(fence))
			}
		}
	}
	data = binary.BigEndian.AppendUint32(data, crc32.Checksum(data, castagnoli))
	if err := x.dir.writeAt(manifestName+".tmp", data, 0); err != nil {
		return err
	}
	path := filepath.Join(x.dir.Path, manifestName)
	if err := x.dir.FS.Rename(path+".tmp", path); err != nil {
		return err
	}
	for _, c := range x.obsolete {
		x.dir.remove(c.fileName())
	}
	x.obsolete = nil
	return nil
}

// Load returns the index that was last saved, or nil if none was, and removes the files
// that are not part of it. readState must read all the state that Save was given.
func Load(dir Dir, readState func(*Decoder)) (*Index, error) {
	entries, err := dir.FS.List(dir.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var x *Index
	missing := map[string]bool{}
	if slices.ContainsFunc(entries, func(e vfs.Entry) bool { return e.Name == manifestName }) {
		if x, err = readManifest(dir, readState); err != nil {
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
		return nil, fmt.Errorf("%w: %d of its files are missing", ErrDamaged, len(missing))
	}
	return x, nil
}

func readManifest(dir Dir, readState func(*Decoder)) (*Index, error) {
	data, err := vfs.ReadFile(dir.FS, filepath.Join(dir.Path, manifestName))
	if err != nil {
		return nil, err
	}
	size := len(data) - crc32.Size
	if size < len(manifestMagic) || !bytes.HasPrefix(data, []byte(manifestMagic)) ||
		crc32.Checksum(data[:size], castagnoli) != binary.BigEndian.Uint32(data[size:]) {
		return nil, fmt.Errorf("%w: its manifest has the wrong checksum", ErrDamaged)
	}
	d := &Decoder{Data: data[len(manifestMagic):size]}
	if version := d.Number(); version != indexVersion {
		return nil, fmt.Errorf("its format is version %d, not %d", version, indexVersion)
	}
	readState(d)
	x := New(dir)
	for _, t := range []*table{&x.due, &x.ids} {
		for range d.Count() {
			r := &run{name: uint64(d.Number()), rows: d.Number()}
			r.fences = make([]uint64, d.Count())
			for i := range r.fences {
				r.fences[i] = uint64(d.Number())
			}
			t.runs = append(t.runs, cursor{run: r})
		}
	}
	if d.Broken {
		return nil, fmt.Errorf("%w: its manifest is malformed", ErrDamaged)
	}
	return x, nil
}
