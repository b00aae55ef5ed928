package cli

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
)

type nameLister func(*session) ([]string, error)

// completionTime is how long a shell waits for names.
const completionTime = 2 * time.Second

func (f *clientFlags) completeTopics(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	return f.complete(cmd, args, typed, func(s *session) ([]string, error) {
		topics, err := s.admin.ListTopicsWithInternal(s.ctx)
		if typed == "" {
			topics.FilterInternal()
		}
		return topics.Names(), err
	})
}

func (f *clientFlags) completeGroups(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	return f.complete(cmd, args, typed, func(s *session) ([]string, error) {
		groups, err := s.admin.ListGroups(s.ctx)
		return groups.Groups(), err
	})
}

// complete offers the names that start with what was typed. It never prints an error or asks for a password.
func (f *clientFlags) complete(cmd *cobra.Command, given []string, typed string, list nameLister) ([]string, cobra.ShellCompDirective) {
	ctx, cancel := context.WithTimeout(cmd.Context(), completionTime)
	defer cancel()
	cmd.SetContext(ctx)
	cmd.SetIn(strings.NewReader(""))
	var names []string
	if s, err := f.connect(cmd); err == nil {
		defer s.kafka.Close()
		names, _ = list(s) // a partial list is still useful
	}
	return slices.DeleteFunc(names, func(name string) bool {
		return !strings.HasPrefix(name, typed) || slices.Contains(given, name) || !safeForShell(name)
	}), cobra.ShellCompDirectiveNoFileComp
}

// safeForShell rejects names that a completion script might expand, since any client can choose a name.
func safeForShell(name string) bool {
	return name == escape(name) && !strings.ContainsAny(name, "$`\\\"'<>|&;()*?[]{}!~")
}

func completeFlag(cmd *cobra.Command, flag string, complete cobra.CompletionFunc) {
	if err := cmd.RegisterFlagCompletionFunc(flag, complete); err != nil {
		panic(err) // there is no such flag
	}
}

func completeWith(cmd *cobra.Command, flag string, choices ...string) {
	completeFlag(cmd, flag, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
}
