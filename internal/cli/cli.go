// Package cli holds the pawl commands that do not run a broker: the client commands and the offline log
// commands. It also turns any command's error into a message and an exit code. It may import any package below
// broker that does not link etcd.
//
// To add a client command, write a function like topicList and name it in Root.
package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
)

// Exit codes.
const (
	exitOK          = 0
	exitFailed      = 1
	exitUsage       = 2
	exitInterrupted = 130
)

// Root returns the pawl command, with the given commands beside this package's.
func Root(more ...*cobra.Command) *cobra.Command {
	root := &cobra.Command{
		Use:   "pawl",
		Short: "A Kafka-compatible broker in one binary",
		Example: `  pawl serve
  echo hello | pawl produce greetings
  pawl consume greetings --exit`,
		Version:       currentBuild().Version,
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.AddCommand(more...)
	root.AddCommand(
		clientCommands("topic", "topics", "List, create, change, move and delete topics",
			topicList, topicDescribe, topicCreate, topicAlter, topicDelete, topicReassign, topicElect),
		clientCommands("group", "groups", "List, describe, reset and delete consumer groups",
			groupList, groupDescribe, groupReset, groupDelete),
		clientCommands("node", "nodes", "List a cluster's nodes, and remove a retired one", nodeList, nodeRemove),
		clientCommands("user", "users", "List, set and delete SCRAM credentials", userList, userSet, userDelete),
		clientCommands("schedule", "scheduled", "List and cancel scheduled records", scheduleList, scheduleCancel),
		produceCommand(), consumeCommand(), waitingCommand(), logCommand(), versionCommand(),
	)
	return root
}

// clientCommands returns a command whose subcommands share the flags of a Kafka client. None takes a file name.
func clientCommands(name, alias, short string, subcommands ...func(*clientFlags) *cobra.Command) *cobra.Command {
	parent := &cobra.Command{Use: name, Aliases: []string{alias}, Short: short}
	f := addClientFlags(parent)
	for _, subcommand := range subcommands {
		cmd := subcommand(f)
		if cmd.ValidArgsFunction == nil {
			cmd.ValidArgsFunction = cobra.NoFileCompletions
		}
		parent.AddCommand(cmd)
	}
	return parent
}

// A usageError says that the command line is wrong, so that nothing was tried.
type usageError struct{ error }

// Usagef returns the error of a command that finds its command line wrong.
func Usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// Run runs the command that root's arguments name, reports its error, and
// returns the exit code. ctx ends when the user interrupts.
func Run(ctx context.Context, root *cobra.Command) int {
	root.InitDefaultCompletionCmd()
	var started bool
	prepare(root, &started)
	cmd, err := root.ExecuteContextC(ctx)
	switch {
	case err == nil || errors.Is(err, errReaderLeft):
		return exitOK
	case ctx.Err() != nil && errors.Is(err, context.Canceled):
		fmt.Fprintln(root.ErrOrStderr(), "pawl: interrupted")
		return exitInterrupted
	case !started || errors.As(err, new(usageError)):
		fmt.Fprintf(root.ErrOrStderr(), "pawl: %s (see `%s --help`)\n", escape(err.Error()), cmd.CommandPath())
		return exitUsage
	}
	for line := range strings.SplitSeq(err.Error(), "\n") {
		fmt.Fprintln(root.ErrOrStderr(), "pawl:", escape(line))
	}
	return exitFailed
}

// prepare makes each command set started when it runs, so that any earlier error is known to be a usage error.
// It also makes an unknown subcommand an error, where cobra would show help and succeed.
func prepare(cmd *cobra.Command, started *bool) {
	for _, child := range cmd.Commands() {
		prepare(child, started)
	}
	if !cmd.Runnable() {
		cmd.Args, cmd.SuggestionsMinimumDistance = refuseUnknownCommand, 2
		cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	}
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return run(cmd, args)
		}
	}
}

func refuseUnknownCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
		return fmt.Errorf("there is no command %q: did you mean %s?", args[0], strings.Join(near, " or "))
	}
	return fmt.Errorf("there is no command %q", args[0])
}

// arguments requires one argument for each name; a last name that ends in "..."
// takes one or more.
func arguments(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) < len(names) {
			return fmt.Errorf("%s is missing", strings.TrimSuffix(names[len(args)], "..."))
		}
		if len(args) > len(names) && (len(names) == 0 || !strings.HasSuffix(names[len(names)-1], "...")) {
			return fmt.Errorf("%q is one argument too many", args[len(names)])
		}
		return nil
	}
}
