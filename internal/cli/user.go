package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
)

var scramMechanisms = []kadm.ScramMechanism{kadm.ScramSha256, kadm.ScramSha512}

// Kafka's bounds on the cost of a SCRAM hash.
const (
	minIterations = 4096
	maxIterations = 16384
)

type credential struct {
	Name       string `json:"name"`
	Mechanism  string `json:"mechanism"`
	Iterations int32  `json:"iterations"`
}

func userList(f *clientFlags) *cobra.Command {
	return &cobra.Command{
		Use:     "list",
		Short:   "List the users that have SCRAM credentials",
		Example: "  pawl user list --user admin",
		Args:    arguments(),
		RunE: f.withSession(func(s *session, _ []string) error {
			users, err := s.admin.DescribeUserSCRAMs(s.bounded())
			if err = errors.Join(err, users.Error()); err != nil {
				return fmt.Errorf("listing users: %w", err)
			}
			listed := []credential{}
			for _, user := range users.Sorted() {
				for _, c := range user.CredInfos {
					listed = append(listed, credential{user.User, c.Mechanism.String(), c.Iterations})
				}
			}
			return s.result(listed, func(p *page) {
				p.row("USER", "MECHANISM", "ITERATIONS")
				for _, c := range listed {
					p.row(c.Name, c.Mechanism, c.Iterations)
				}
			})
		}),
	}
}

func userSet(f *clientFlags) *cobra.Command {
	var iterations int32
	cmd := &cobra.Command{
		Use:     "set NAME",
		Aliases: []string{"create"},
		Short:   "Create a user, or change a password",
		Long: `Create a user, or change a password, for both SCRAM-SHA-256 and SCRAM-SHA-512.
The new password is asked for, or is the first line of standard input. Only its
salted hashes are sent.`,
		Example: `  pawl user set alice --user admin
  pawl user set alice --user admin --password-file admin.txt < alice.txt`,
		Args: arguments("NAME"),
		PreRunE: func(*cobra.Command, []string) error {
			if iterations < minIterations || iterations > maxIterations {
				return Usagef("--iterations must be %d to %d", minIterations, maxIterations)
			}
			return nil
		},
	}
	cmd.RunE = f.withSession(func(s *session, names []string) error {
		password, err := newPassword(cmd, names[0])
		if err != nil {
			return err
		}
		return s.forEach(names, func(name string) (string, error) {
			// One request may name a user only once.
			for _, mechanism := range scramMechanisms {
				if err := s.alterUser(name, nil, []kadm.UpsertSCRAM{
					{User: name, Mechanism: mechanism, Iterations: iterations, Password: password},
				}); err != nil {
					return "", err
				}
			}
			return "password set", nil
		})
	})
	cmd.Flags().Int32Var(&iterations, "iterations", minIterations, "`rounds` of hashing, which each login costs its client")
	return cmd
}

func newPassword(cmd *cobra.Command, name string) (string, error) {
	if !isTerminal(cmd.InOrStdin()) {
		return interruptibly(cmd.Context(), func() (string, error) { return readPassword(cmd.InOrStdin()) })
	}
	password, err := promptPassword(cmd, "New password for "+escape(name)+": ")
	if err != nil {
		return "", err
	}
	again, err := promptPassword(cmd, "And again: ")
	if err == nil && again != password {
		err = errors.New("the two passwords differ")
	}
	return password, err
}

func (s *session) alterUser(name string, deletions []kadm.DeleteSCRAM, upserts []kadm.UpsertSCRAM) error {
	answers, err := s.admin.AlterUserSCRAMs(s.bounded(), deletions, upserts)
	if errors.Is(err, kerr.ClusterAuthorizationFailed) {
		return fmt.Errorf("user %q: only those in the broker's super.users may change credentials", name)
	}
	return brokerError(fmt.Sprintf("user %q", name), errors.Join(err, answers[name].Err), answers[name].ErrMessage)
}

func userDelete(f *clientFlags) *cobra.Command {
	return &cobra.Command{
		Use:     "delete NAME...",
		Short:   "Delete users' SCRAM credentials",
		Example: "  pawl user delete alice --user admin",
		Args:    arguments("NAME..."),
		RunE: f.withSession(func(s *session, names []string) error {
			return s.forEach(names, func(name string) (string, error) { return "deleted", s.deleteUser(name) })
		}),
	}
}

func (s *session) deleteUser(name string) error {
	users, err := s.admin.DescribeUserSCRAMs(s.bounded(), name)
	if errors.Is(users[name].Err, kerr.ResourceNotFound) {
		return fmt.Errorf("there is no user %q: `pawl user list` shows those that exist", name)
	}
	if err = errors.Join(err, users[name].Err); err != nil {
		return brokerError(fmt.Sprintf("user %q", name), err, users[name].ErrMessage)
	}
	for _, c := range users[name].CredInfos {
		if err := s.alterUser(name, []kadm.DeleteSCRAM{{User: name, Mechanism: c.Mechanism}}, nil); err != nil {
			return err
		}
	}
	return nil
}
