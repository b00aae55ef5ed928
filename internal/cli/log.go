package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/spf13/cobra"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// The entries at the top of a data directory.
const (
	formatFile   = "pawl.format"
	metadataFile = "metadata.journal"
	memberFile   = "pawl.member"
	lockFile     = "pawl.lock"
	logsDir      = "logs"
)

const pathHelp = `PATH is a data directory, one log's directory in it, or one segment's .log file.
Nothing is changed, and no broker is needed. Stop the node first: what it writes
or deletes meanwhile can pass for damage.`

func logCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "log", Short: "Read, check and repair the files of a data directory, offline"}
	asJSON := cmd.PersistentFlags().Bool("json", false, "print JSON")
	cmd.AddCommand(logDump(asJSON), logVerify(asJSON), logRepair(asJSON))
	return cmd
}

// An inspection reads the logs that a PATH names, and counts what it finds.
type inspection struct {
	Logs     int      `json:"logs"`
	Segments int      `json:"segments"`
	Batches  int64    `json:"batches"`
	Records  int64    `json:"records"`
	Bytes    int64    `json:"bytes"`
	Damage   []string `json:"damage"`
	Harmless []string `json:"harmless"`

	read, done, total atomic.Int64 // bytes and logs, for progress
}

func (in *inspection) note(err error, harmless bool) {
	if harmless {
		in.Harmless = append(in.Harmless, err.Error())
	} else {
		in.Damage = append(in.Damage, err.Error())
	}
}

func (in *inspection) progress() string {
	return fmt.Sprintf("%d of %s, %s read", in.done.Load(), counted(in.total.Load(), "log"), sized(in.read.Load()))
}

// run visits every intact batch. It records damage in the inspection, and does not return it as an error.
func (in *inspection) run(ctx context.Context, path string, visit func(path string, position int64, b batch.Batch) error) error {
	in.Damage, in.Harmless = []string{}, []string{}
	at, err := parseLogPath(path)
	if err != nil {
		return err
	}
	if at.dataDir != "" {
		if err := checkMetadata(at.dataDir); err != nil {
			in.note(err, false)
		}
	}
	audit := commitlog.Audit{Fault: in.note, Batch: func(path string, position int64, b batch.Batch) error {
		if position == 0 {
			in.Segments++
		}
		in.Batches, in.Records, in.Bytes = in.Batches+1, in.Records+int64(b.Count()), in.read.Add(int64(b.Size()))
		if err := ctx.Err(); err != nil {
			return err
		}
		return visit(path, position, b)
	}}
	audit.Open(vfs.Disk, at.store)
	names := []string{at.log}
	if at.log == "" {
		audit.ReportRedo()
		if names, err = audit.Names(); err != nil {
			return err
		}
	}
	in.Logs = len(names)
	in.total.Store(int64(len(names)))
	for _, name := range names {
		if err := audit.Log(name, at.segment); err != nil {
			return err
		}
		in.done.Add(1)
	}
	return nil
}

// A logPath is a PATH split into its parts. The parts that the PATH does not name are empty.
type logPath struct{ dataDir, store, log, segment string }

func parseLogPath(given string) (logPath, error) {
	path, err := filepath.Abs(given)
	if err != nil {
		return logPath{}, err
	}
	info, err := os.Stat(path)
	if err != nil {
		return logPath{}, err
	}
	if !info.IsDir() {
		dir := filepath.Dir(path)
		if !commitlog.IsSegment(info.Name()) {
			return logPath{}, fmt.Errorf("%s is not a segment, whose name is like 00000000000000000000.log", given)
		}
		return logPath{store: filepath.Dir(dir), log: filepath.Base(dir), segment: info.Name()}, nil
	}
	entries, err := vfs.Disk.List(path)
	switch {
	case err != nil:
		return logPath{}, err
	case slices.ContainsFunc(entries, func(e vfs.Entry) bool { return e.Name == formatFile }):
		return logPath{dataDir: path, store: filepath.Join(path, logsDir)}, nil
	case commitlog.IsStore(entries):
		return logPath{store: path}, nil
	}
	// A log that has lost all its segments is recognized by its parent directory.
	siblings, _ := vfs.Disk.List(filepath.Dir(path))
	if commitlog.IsStore(siblings) && !strings.HasPrefix(info.Name(), "@") ||
		slices.ContainsFunc(entries, func(e vfs.Entry) bool { return commitlog.IsSegment(e.Name) }) {
		return logPath{store: filepath.Dir(path), log: filepath.Base(path)}, nil
	}
	return logPath{}, fmt.Errorf("%s is neither a data directory of Pawl's nor a log in one", given)
}

// checkMetadata opens a copy of the journal, since opening would repair a torn end.
func checkMetadata(dataDir string) error {
	path := filepath.Join(dataDir, metadataFile)
	data, err := os.ReadFile(path)
	if _, memberErr := os.Stat(filepath.Join(dataDir, memberFile)); memberErr == nil && errors.Is(err, fs.ErrNotExist) {
		return nil // the cluster has the metadata
	}
	if err != nil {
		return err
	}
	memory := vfs.NewMemory()
	if err := memory.MkdirAll(filepath.Dir(path)); err != nil {
		return err
	}
	if err := vfs.ReplaceFile(memory, path, data); err != nil {
		return err
	}
	store, err := meta.OpenFile(memory, path)
	if err != nil {
		return err
	}
	return store.Close()
}

func (in *inspection) damageError() error {
	if len(in.Damage) == 0 {
		return nil
	}
	return fmt.Errorf("found damage in %s", counted(len(in.Damage), "place"))
}

func logVerify(asJSON *bool) *cobra.Command {
	return &cobra.Command{
		Use:   "verify PATH",
		Short: "Check every checksum, and name what is damaged",
		Long: `Check each batch's checksum, offsets and records, the tables beside it, the
redo file, the metadata, and that nothing is missing that was synced. Damage gives exit code 1.

` + pathHelp,
		Example: "  pawl log verify ./pawl-data",
		Args:    arguments("PATH"),
		RunE: func(cmd *cobra.Command, args []string) error {
			in := new(inspection)
			stop := startProgress(cmd.ErrOrStderr(), in.progress)
			err := in.run(cmd.Context(), args[0], func(string, int64, batch.Batch) error { return nil })
			stop()
			if err != nil {
				return err
			}
			return printer{cmd.OutOrStdout(), *asJSON}.resultDespite(in.damageError(), in, func(p *page) {
				for _, fault := range in.Damage {
					p.line("Damage: %s", fault)
				}
				for _, fault := range in.Harmless {
					p.line("Harmless, since a node rebuilds it: %s", fault)
				}
				p.line("Sound: %s (%s) in %s of %s.",
					counted(in.Records, "record"), sized(in.Bytes), counted(in.Segments, "segment"), counted(in.Logs, "log"))
			})
		},
	}
}
