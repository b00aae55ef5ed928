package cli

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"hash/crc32"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

// stoppedData returns a data directory whose topic t has a record, and then an
// aborted one with its marker.
func stoppedData(t *testing.T) string {
	dir := t.TempDir()
	n, err := node.Start(t.Context(), node.Config{
		FS: vfs.Disk, DataDir: dir, Listen: "127.0.0.1:0", Logger: slog.New(slog.DiscardHandler),
		Settings: map[string]string{"transaction.state.log.num.partitions": "1", "log.index.interval.bytes": "1"},
	})
	must(t, err)
	defer func() { must(t, n.Close()) }()
	s := newShell(t, "--brokers", n.Addr(), "--timeout", "2m")
	s.given("k:one\x1b").ok("produce", "t", "-K", ":", "-H", "h=1", "-z", "gzip")
	client, err := kgo.NewClient(kgo.SeedBrokers(n.Addr()), kgo.TransactionalID("x"))
	must(t, err)
	defer client.Close()
	must(t, client.BeginTransaction())
	must(t, client.ProduceSync(t.Context(), &kgo.Record{Topic: "t", Value: []byte("two")}).FirstErr())
	must(t, client.EndTransaction(t.Context(), kgo.TryAbort))
	must(t, client.BeginTransaction()) // a next transaction waits for the marker
	s.ok("topic", "create", "u")
	must(t, client.ProduceSync(t.Context(), &kgo.Record{Topic: "u"}).FirstErr())
	return dir
}

func only(t *testing.T, dir, pattern string) string {
	t.Helper()
	found, err := filepath.Glob(filepath.Join(dir, filepath.FromSlash(pattern)))
	if err != nil || len(found) != 1 {
		t.Fatalf("%s matches %v: %v", pattern, found, err)
	}
	return found[0]
}

func contents(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	must(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, _ fs.DirEntry, err error) error {
		data, _ := os.ReadFile(filepath.Join(dir, path)) // a directory has none
		files[path] = string(data)
		return err
	}))
	return files
}

func TestDumpShowsBatchesAndRecordsOfADirectoryALogOrASegment(t *testing.T) {
	t.Parallel()
	dir, s := stoppedData(t), newShell(t)
	out := s.ok("log", "dump", only(t, dir, "logs/t-0.*"))
	for _, want := range []string{
		"batch 0-0 at byte 0: 1 record", `key="k" value="one\x1b" "h"="1"`, `key=null value="two"`, "transactional", "abort marker",
	} {
		if !strings.Contains(out, want) {
			t.Errorf("%q is not in\n%s", want, out)
		}
	}
	for _, path := range []string{dir, filepath.Join(dir, "logs"), only(t, dir, "logs/t-0.*/*.log")} {
		if !strings.Contains(s.ok("log", "dump", path), out) {
			t.Errorf("the dump of %s lacks the log's", path)
		}
	}
	var last dumpedBatch
	must(t, json.Unmarshal([]byte(s.ok("log", "dump", only(t, dir, "logs/t-0.*"), "--from", "2", "--json")), &last))
	if last.BaseOffset != 2 || last.Marker != "abort" {
		t.Errorf("the last batch is %+v", last)
	}

	alone := filepath.Join(t.TempDir(), "copy")
	must(t, os.CopyFS(alone, os.DirFS(only(t, dir, "logs/t-0.*"))))
	if in := decode[*inspection](s, "log", "verify", alone); in.Records != 3 || in.Segments != 1 || len(in.Damage) > 0 {
		t.Errorf("a copied log gives %+v", in)
	}
	s.fails(exitFailed, "neither a data directory", "log", "verify", t.TempDir())
	s.fails(exitFailed, "is not a segment", "log", "verify", filepath.Join(dir, "pawl.format"))
	s.fails(exitFailed, "nowhere", "log", "dump", filepath.Join(dir, "nowhere"))
}

func TestVerifyExpectsNoJournalOfAClustersNode(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	b := startCluster(t, testbed.Config{Nodes: 1, Adjust: func(_ int32, cfg *node.Config) { cfg.FS, cfg.DataDir = vfs.Disk, dir }})
	b.given("a").ok("produce", "t")
	b.cluster.Stop(1)
	if _, err := os.Stat(filepath.Join(dir, metadataFile)); err == nil ||
		decode[*inspection](newShell(t), "log", "verify", dir).Records != 1 {
		t.Error("the node has a journal, or no record")
	}
}

func TestVerifyNamesEachKindOfDamageAndChangesNothing(t *testing.T) {
	t.Parallel()
	intact, s := stoppedData(t), newShell(t)
	s.ok("log", "verify", intact)
	edit := func(change func([]byte) []byte) func(string) error {
		return func(path string) error {
			data, err := os.ReadFile(path)
			must(t, err)
			return os.WriteFile(path, change(data), 0o600)
		}
	}
	flip := func(at int) func(string) error {
		return edit(func(data []byte) []byte { data[(at+len(data))%len(data)] ^= 0x40; return data })
	}
	const segment = "logs/t-0.*/*.log"
	for _, c := range []struct {
		file  string
		harm  func(string) error
		cause string
		code  int
	}{
		{segment, flip(70), "at byte 0", exitFailed},
		{segment, flip(7), "out of order", exitFailed},
		{segment, flip(-1), "checksum", exitFailed},
		{segment, edit(func(data []byte) []byte { return data[:len(data)-78] }), "cut short", exitFailed},
		{segment, edit(func(data []byte) []byte { return append(data, "torn"...) }), "past the recovery point", exitFailed},
		{segment, os.Remove, "missing", exitFailed},
		{"logs/t-0.*", os.RemoveAll, "missing", exitFailed},
		{"logs/t-0.*/*.aborted", flip(-1), "wrong checksum", exitFailed},
		{"logs/t-0.*/*.aborted", os.Remove, "", exitFailed},
		{"logs/t-0.*/*.idx", flip(-1), "Harmless", exitOK},
		{"logs/@checkpoint", flip(40), "not valid", exitFailed},
		{"metadata.journal", flip(40), "damaged", exitFailed},
		{"metadata.journal", os.Remove, "", exitFailed},
	} {
		dir := t.TempDir()
		must(t, os.CopyFS(dir, os.DirFS(intact)))
		path := only(t, dir, c.file)
		must(t, c.harm(path))
		before := contents(t, dir)
		if code, out, _ := s.run("log", "verify", dir); code != c.code || !strings.Contains(out, path) || !strings.Contains(out, c.cause) {
			t.Errorf("%s, %s: exit code %d and\n%s", c.file, c.cause, code, out)
		}
		if code, out, _ := s.run("log", "dump", dir); code != c.code || !strings.Contains(out, "u-0.") {
			t.Errorf("%s, %s: dump's exit code is %d, after\n%s", c.file, c.cause, code, out)
		}
		if !maps.Equal(before, contents(t, dir)) {
			t.Errorf("%s, %s: the directory was changed", c.file, c.cause)
		}
	}
}

func TestRepairSaysWhatIsLostAndLetsTheRestBeRead(t *testing.T) {
	t.Parallel()
	dir, s := stoppedData(t), newShell(t)
	if out := s.ok("log", "repair", dir); !strings.Contains(out, "No log needs a repair") {
		t.Errorf("a sound directory gives\n%s", out)
	}
	path := only(t, dir, "logs/t-0.*/*.log")
	data, err := os.ReadFile(path)
	must(t, err)
	data[len(data)-1] ^= 1 // in the abort marker
	must(t, os.WriteFile(path, data, 0o600))

	before := contents(t, dir)
	dry := s.ok("log", "repair", dir, "--dry-run")
	if !maps.Equal(before, contents(t, dir)) {
		t.Error("the dry run changed the directory")
	}
	lock, err := vfs.Disk.Lock(filepath.Join(dir, lockFile))
	must(t, err)
	s.fails(exitFailed, "stop it first", "log", "repair", dir)
	must(t, lock.Close())
	must(t, os.WriteFile(filepath.Join(dir, memberFile), nil, 0o600))
	s.fails(exitFailed, "belongs to a cluster", "log", "repair", dir)
	must(t, os.Remove(filepath.Join(dir, memberFile)))
	s.fails(exitFailed, "nor a log's directory", "log", "repair", path)

	for _, out := range []string{dry, s.ok("log", "repair", filepath.Dir(path))} {
		if !strings.Contains(out, "Lost: offsets 2 to 2") || !strings.Contains(out, "Dropped: 1 record at offsets 1 to 1") {
			t.Errorf("it says\n%s", out)
		}
	}
	s.ok("log", "verify", dir)
	if kept := s.ok("log", "dump", only(t, dir, "logs/t-0.*")); !strings.Contains(kept, `value="one`) ||
		strings.Contains(kept, `value="two"`) {
		t.Errorf("what is left is\n%s", kept)
	}
	if _, old, _ := s.run("log", "dump", only(t, dir, "logs/@aside/repair-1-t-0.*")); !strings.Contains(old, `value="two"`) {
		t.Errorf("what is kept aside is\n%s", old)
	}
}

func TestRepairSaysThatTheRedoFileIsDamaged(t *testing.T) {
	t.Parallel()
	// A record has its size, a base offset and a position, a log's name, data and a checksum.
	record := append([]byte{0, 0, 0, 27}, bytes.Repeat([]byte{1}, 8+8+1+1+1)...)
	record = binary.BigEndian.AppendUint32(record, crc32.Checksum(record, crc32.MakeTable(crc32.Castagnoli)))
	redo := slices.Concat(make([]byte, 16), record, record)
	redo[16+5] ^= 2
	dir, s := stoppedData(t), newShell(t)
	must(t, os.WriteFile(filepath.Join(dir, "logs", "@redo"), redo, 0o600))
	for _, args := range [][]string{{"log", "repair", dir, "--dry-run"}, {"log", "repair", dir}} {
		if out := s.ok(args...); !strings.Contains(out, "The redo file has damaged records") {
			t.Errorf("%v gives\n%s", args, out)
		}
	}
}
