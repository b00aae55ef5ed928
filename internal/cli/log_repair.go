package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// A repairRun is one run of log repair, and its result.
type repairRun struct {
	DryRun  bool                `json:"dryRun"`
	Repairs []*commitlog.Repair `json:"repairs"`
	// RedoDamaged says that the redo file had damaged records. A dry run lists none of
	// them, and a repair only those whose log's name can still be read.
	RedoDamaged bool `json:"redoDamaged"`

	force bool
}

func logRepair(asJSON *bool) *cobra.Command {
	run := &repairRun{Repairs: []*commitlog.Repair{}}
	cmd := &cobra.Command{
		Use:   "repair PATH",
		Short: "Give up damaged records, so that the rest can be read",
		Long: `Give up the records that cannot be read, so that all others can be. Offsets stay as
they are. If a transaction's marker may be among the lost records, and nothing says
that it committed, its earlier records are dropped too. Each file that is replaced
is kept in logs/@aside until you delete it.

PATH is a data directory, or one log's directory in it. The node must be stopped.
A cluster needs this only where no replica has a batch whole.`,
		Example: `  pawl log repair ./pawl-data --dry-run
  pawl log repair ./pawl-data`,
		Args: arguments("PATH"),
		RunE: func(cmd *cobra.Command, args []string) error {
			err := run.on(cmd.Context(), args[0])
			if err != nil && len(run.Repairs) == 0 {
				return err
			}
			return printer{cmd.OutOrStdout(), *asJSON}.resultDespite(err, run, run.show)
		},
	}
	cmd.Flags().BoolVar(&run.DryRun, "dry-run", false, "say what would be lost, and change nothing")
	cmd.Flags().BoolVar(&run.force, "force", false, "repair a cluster's node, though another replica may have what it gives up")
	return cmd
}

func (r *repairRun) on(ctx context.Context, path string) (err error) {
	at, err := parseLogPath(path)
	if err != nil {
		return err
	}
	dataDir := filepath.Dir(at.store)
	if _, err := os.Stat(filepath.Join(dataDir, formatFile)); err != nil || at.segment != "" {
		return fmt.Errorf("%s is neither a data directory nor a log's directory in one", path)
	}
	audit := commitlog.Audit{Fault: func(error, bool) {}} // the repair reports the faults that matter
	audit.Open(vfs.Disk, at.store)
	names := []string{at.log}
	if at.log == "" {
		if names, err = audit.Names(); err != nil {
			return err
		}
	}
	audit.Fault = func(_ error, harmless bool) { r.RedoDamaged = r.RedoDamaged || !harmless }
	audit.ReportRedo()
	if r.DryRun {
		return r.each(ctx, names, audit.PlanRepair)
	}
	if _, err := os.Stat(filepath.Join(dataDir, memberFile)); err == nil && !r.force {
		return errors.New("this node belongs to a cluster, which heals it from any replica that has the records: " +
			"add --force only if all replicas are running or lost, and the damage is still there")
	}
	lock, err := vfs.Disk.Lock(filepath.Join(dataDir, lockFile))
	if errors.Is(err, vfs.ErrLocked) {
		return fmt.Errorf("a node is running on %s: stop it first", dataDir)
	} else if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lock.Close()) }()
	store, err := commitlog.OpenStore(vfs.Disk, at.store, commitlog.Options{})
	if err != nil {
		return err
	}
	return errors.Join(r.each(ctx, names, store.Repair), store.Close())
}

func (r *repairRun) each(ctx context.Context, names []string, repair func(name string) (*commitlog.Repair, error)) error {
	for _, name := range names {
		done, err := repair(name)
		if done != nil {
			r.Repairs = append(r.Repairs, done)
		}
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

func (r *repairRun) show(p *page) {
	for _, repair := range r.Repairs {
		p.line("%s", repair.Log)
		for _, lost := range repair.Lost {
			p.line("  Lost: offsets %d to %d (%s)", lost.First, lost.Last, lost.Cause)
		}
		for _, txn := range repair.Dropped {
			outcome := "which may have been committed"
			if txn.Aborted {
				outcome = "which was aborted"
			}
			p.line("  Dropped: %s at offsets %d to %d, of a transaction of producer %d %s",
				counted(txn.Records, "record"), txn.First, txn.Last, txn.ProducerID, outcome)
		}
		if repair.Restored > 0 {
			p.line("  Restored: %s, with nothing lost", counted(repair.Restored, "base offset"))
		}
		if repair.KeptIn != "" {
			p.line("  The old files are in %s", repair.KeptIn)
		}
	}
	if r.RedoDamaged {
		p.line("The redo file has damaged records. After a power cut, a log may lack its last records without being listed here.")
	}
	switch {
	case len(r.Repairs) == 0:
		p.line("No log needs a repair.")
	case !r.DryRun:
		p.line("Repaired %s.", counted(len(r.Repairs), "log"))
	default:
		p.line("Nothing was changed. Without --dry-run, this repairs %s.", counted(len(r.Repairs), "log"))
	}
}
