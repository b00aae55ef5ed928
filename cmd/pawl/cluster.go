package main

import (
	"fmt"
	"io"
	"log/slog"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pawlmq/pawl/internal/cli"
	"github.com/pawlmq/pawl/internal/cluster/embeddedetcd"
	"github.com/pawlmq/pawl/internal/cluster/meta"
)

func clusterCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "cluster", Short: "Repair a cluster", Example: "  pawl cluster recover --data /var/lib/pawl --dry-run"}
	cmd.AddCommand(recoverCommand())
	return cmd
}

func recoverCommand() *cobra.Command {
	var data string
	var dryRun bool
	cmd := &cobra.Command{
		Use:   "recover",
		Short: "Restart a cluster from one surviving data directory",
		Long: `Restart a cluster that was started with --peers, and has lost most of its nodes for good.

Stop every node, and run this on one surviving directory. That node then serves
all topics by itself, and the others join it again with empty directories. It
cannot be undone: no other directory of the old cluster is accepted afterwards.`,
		Example: `  pawl cluster recover --data /var/lib/pawl --dry-run
  pawl cluster recover --data /var/lib/pawl`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if data == "" {
				return cli.Usagef("--data is empty")
			}
			salvage, id, err := embeddedetcd.Recover(cmd.Context(), data, dryRun, slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil)))
			if err == nil {
				printSalvage(cmd.OutOrStdout(), salvage, id, dryRun)
			}
			return err
		},
	}
	cmd.Flags().StringVar(&data, "data", defaultData, "the surviving node's data `directory`")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "only say what may be lost")
	return cmd
}

func printSalvage(w io.Writer, salvage meta.Salvage, id int32, dryRun bool) {
	fmt.Fprintf(w, "Cluster %s, as node %d last knew it, has %d partitions.\n", salvage.ClusterID, id, salvage.Partitions)
	whole := salvage.Partitions
	for _, kind := range []struct {
		heading string
		topics  map[string][]int32
	}{
		{"Lost, since they have no replica here; they start again empty:", salvage.Missing},
		{"May have lost their latest records, since their replica here is not known to be in sync:", salvage.Doubtful},
	} {
		if len(kind.topics) > 0 {
			fmt.Fprintln(w, kind.heading)
		}
		for _, topic := range slices.Sorted(maps.Keys(kind.topics)) {
			whole -= len(kind.topics[topic])
			fmt.Fprintf(w, "  %s: %s\n", topic, ranges(kind.topics[topic]))
		}
	}
	fmt.Fprintf(w, "In sync here: %d partitions.\n", whole)
	fmt.Fprintln(w, "Anything that the other nodes took after this one had stopped, or was cut off, is lost too.")
	if dryRun {
		fmt.Fprintln(w, "Nothing was changed.")
		return
	}
	fmt.Fprintf(w, "Recovered. Start node %d with `pawl serve --node-id %[1]d --peers ...`, "+
		"and the others with empty data directories.\n", id)
}

// ranges writes sorted numbers as "0-3, 7".
func ranges(numbers []int32) string {
	var parts []string
	for len(numbers) > 0 {
		run := 1
		for run < len(numbers) && numbers[run] == numbers[run-1]+1 {
			run++
		}
		part := fmt.Sprint(numbers[0])
		if run > 1 {
			part += fmt.Sprint("-", numbers[run-1])
		}
		parts, numbers = append(parts, part), numbers[run:]
	}
	return strings.Join(parts, ", ")
}
