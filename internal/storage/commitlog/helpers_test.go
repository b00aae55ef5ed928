package commitlog

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"go.uber.org/goleak"

	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog/fileformat"
	"github.com/pawlmq/pawl/internal/storage/commitlog/producer"
	"github.com/pawlmq/pawl/internal/storage/commitlog/segment"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("os/signal.loop")) }

const (
	storeDir = "/data/logs"
	logName  = "topic-0"
	logDir   = storeDir + "/" + logName

	dataSuffix, indexSuffix, abortedSuffix = segment.DataSuffix, segment.IndexSuffix, segment.AbortedSuffix
	firstSegment                           = "00000000000000000000.log"
	headerBytes                            = fileformat.HeaderBytes
)

var errInjected = errors.New("injected fault")

// must returns value, and panics on an error that no test expects.
func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if g, w := fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want); g != w {
		t.Fatalf("%s:\n got %s\nwant %s", what, g, w)
	}
}

func refused(t testing.TB, err error, code *kerr.Error, words string) {
	t.Helper()
	if !errors.Is(err, code) || !strings.Contains(err.Error(), words) {
		t.Fatalf("got error %v, want %s that says %q", err, code.Message, words)
	}
}

// records builds a batch from "key=value" pairs. A bare key is a tombstone.
func records(ts int64, pairs ...string) batch.Batch { return build(batch.NewBuilder(), ts, pairs) }

func build(b *batch.Builder, ts int64, pairs []string) batch.Batch {
	for _, pair := range pairs {
		if key, value, ok := strings.Cut(pair, "="); ok {
			b.Add(ts, []byte(key), []byte(value))
		} else {
			b.Add(ts, []byte(key), nil)
		}
	}
	return b.Build()
}

func idempotent(id int64, epoch int16, sequence int32, pairs ...string) batch.Batch {
	return build(&batch.Builder{ProducerID: id, ProducerEpoch: epoch, BaseSequence: sequence}, 1, pairs)
}

func transactional(id int64, epoch int16, sequence int32, pairs ...string) batch.Batch {
	return build(&batch.Builder{ProducerID: id, ProducerEpoch: epoch, BaseSequence: sequence, Transactional: true}, 1, pairs)
}

// A fixture is a store in memory with one open log.
type fixture struct {
	*Log
	fs      *vfs.Memory
	store   *Store
	options Options
	cfg     Config
	now     int64
}

func newFixture(config Config) *fixture {
	f := &fixture{cfg: config}
	check(f.open(vfs.NewMemory()))
	return f
}

// inPlace makes every append bypass the redo log, as large ones do, so that a test finds it in its segment.
var inPlace = Options{redoBytes: 1}

func (f *fixture) open(fsys *vfs.Memory) (err error) {
	f.fs = fsys
	if f.store, err = OpenStore(fsys, storeDir, f.options); err == nil {
		f.Log, err = f.store.Open(logName, f.cfg)
	}
	return err
}

func (f *fixture) restart() {
	check(f.store.Close())
	check(f.open(f.fs))
}

func (f *fixture) try(b batch.Batch, origin Origin) error {
	_, err := f.Append(b, origin, 0, f.now)
	return err
}

// put appends batches and syncs them.
func (f *fixture) put(batches ...batch.Batch) {
	for _, b := range batches {
		origin := FromClient
		if b.Control() {
			origin = FromCoordinator
		}
		check(f.try(b, origin))
	}
	must(f.Sync())
}

func (f *fixture) maintain() { check(f.Maintain(f.now, f.Synced().Offset)) }

// contents lists the records as "offset:key=value", and markers and emptied
// batches by name.
func (f *fixture) contents() string {
	var words []string
	for _, b := range must(readAll(f.Log, math.MaxInt32)) {
		if b.Count() == 0 {
			words = append(words, fmt.Sprintf("%d:empty", b.LastOffset()))
		}
		for r, err := range b.Records() {
			check(err)
			word := string(r.Key)
			if b.Control() {
				word = map[bool]string{true: "commit", false: "abort"}[must(producer.MarkerOf(b)).Commit]
			} else if r.Value != nil {
				word += "=" + string(r.Value)
			}
			words = append(words, fmt.Sprintf("%d:%s", r.Offset, word))
		}
	}
	return strings.Join(words, " ")
}

// files lists the log's files that have an ending.
func (f *fixture) files(suffix string) (paths []string) {
	for _, e := range must(f.fs.List(logDir)) {
		if strings.HasSuffix(e.Name, suffix) {
			paths = append(paths, filepath.Join(logDir, e.Name))
		}
	}
	return paths
}

func splitBatches(data []byte) (batches []batch.Batch, err error) {
	for len(data) > 0 {
		var b batch.Batch
		if b, data, err = batch.Next(data); err != nil {
			return nil, err
		}
		batches = append(batches, b)
	}
	return batches, nil
}

// readAll reads a log as a consumer does.
func readAll(l *Log, maxBytes int) (all []batch.Batch, err error) {
	for offset, end := l.StartOffset(), l.End(); offset < end.Offset; {
		span, err := l.Read(offset, end, maxBytes, true)
		if err != nil {
			return nil, err
		}
		data, readErr := span.AppendTo(nil)
		span.Release()
		batches, err := splitBatches(data)
		if err = cmp.Or(readErr, err); err != nil || len(batches) == 0 {
			return all, err
		}
		all, offset = append(all, batches...), batches[len(batches)-1].LastOffset()+1
		if span.NextOffset < offset || len(batches) > 1 && len(data) > maxBytes {
			return nil, fmt.Errorf("a read of at most %d bytes gave %d, and next offset %d for %d",
				maxBytes, len(data), span.NextOffset, offset)
		}
	}
	return all, nil
}

// operations returns what the file system was asked to do during run.
func operations(fsys *vfs.Memory, run func()) (ops []string) {
	var mu sync.Mutex
	fsys.SetHook(func(op vfs.Op) error {
		mu.Lock()
		defer mu.Unlock()
		ops = append(ops, string(op.Kind)+" "+filepath.Base(op.Path))
		return nil
	})
	defer fsys.SetHook(nil)
	run()
	return ops
}

func count(ops []string, kind vfs.Kind, suffix string) (n int) {
	for _, op := range ops {
		if strings.HasPrefix(op, string(kind)+" ") && strings.HasSuffix(op, suffix) {
			n++
		}
	}
	return n
}

func failOn(fsys *vfs.Memory, kind vfs.Kind, suffix string) {
	fsys.SetHook(func(op vfs.Op) error {
		if op.Kind == kind && strings.HasSuffix(op.Path, suffix) {
			return errInjected
		}
		return nil
	})
}

// edit changes a file's contents, durably.
func edit(fsys vfs.FS, path string, change func([]byte) []byte) {
	data := change(must(vfs.ReadFile(fsys, path)))
	f := must(fsys.OpenFile(path, os.O_RDWR|os.O_TRUNC))
	must(f.WriteAt(data, 0))
	check(errors.Join(f.Sync(), f.Close()))
}

func flip(position int) func([]byte) []byte {
	return func(data []byte) []byte {
		data[position] ^= 0x40
		return data
	}
}
