package index

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

func TestIDsAreFoundAcrossPagesAndAMisplacedPageIsNoticed(t *testing.T) {
	files, random := vfs.NewMemory(), rand.New(rand.NewPCG(1, 0))
	ids, pending := table{dir: Dir{files, "/index"}, byID: true}, Offsets{}
	var rows []Row
	for offset := range int64(40 * pageRows) {
		rows = append(rows, IDRow(ID{random.Uint64N(30), random.Uint64N(2)}, offset))
		pending.Add(offset)
	}
	if err := ids.add(slices.Clone(rows), &pending); err != nil {
		t.Fatal(err)
	}
	for _, keys := range [][]Row{
		rows[len(rows)-1:], {IDRow(ID{0, 0}, 999), IDRow(ID{29, 1}, math.MaxInt64), IDRow(ID{31, 0}, math.MaxInt64)},
	} {
		var got []Row
		err := ids.find(keys, func(r Row) { got = append(got, r) })
		want := slices.DeleteFunc(slices.SortedFunc(slices.Values(rows), Compare), func(r Row) bool {
			return !slices.ContainsFunc(keys, func(key Row) bool { return key.id() == r.id() && r.Less(key) })
		})
		if err != nil || len(want) == 0 || !slices.Equal(got, want) {
			t.Errorf("found %d rows of %d: %v", len(got), len(want), err)
		}
	}

	name := ids.runs[0].fileName()
	data, err := vfs.ReadFile(files, "/index/"+name)
	if err = errors.Join(err, ids.dir.writeAt(name, data[:pageBytes], pageBytes)); err != nil {
		t.Fatal(err)
	}
	if err := ids.find(rows, func(Row) {}); !errors.Is(err, ErrDamaged) {
		t.Errorf("got %v", err)
	}
}
