package cli

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"
)

// maxDialTime leaves time for the other brokers when one is silent.
const maxDialTime = 5 * time.Second

// A session is one command's connection to a cluster.
type session struct {
	printer
	ctx     context.Context // ends when the user interrupts
	stderr  io.Writer
	timeout time.Duration
	options []kgo.Opt // how to reach the cluster
	dial    func(ctx context.Context, network, address string) (net.Conn, error)

	kafka *kgo.Client
	admin *kadm.Client
}

// withSession returns a RunE that connects to the cluster, calls run, and explains common errors.
func (f *clientFlags) withSession(run func(s *session, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		s, err := f.connect(cmd)
		if err != nil {
			return err
		}
		defer func() { s.kafka.Close() }() // the command may replace the client
		err = run(s, args)
		switch {
		case failedDial(err) != nil:
			return fmt.Errorf("%w: that node is down, or the address that it advertises cannot be reached from here", err)
		case errors.Is(err, kerr.ClusterAuthorizationFailed):
			return fmt.Errorf("%w (only those in the broker's super.users may do this)", err)
		case errors.Is(err, context.DeadlineExceeded):
			return fmt.Errorf("%w: no answer came within the --timeout of %v", err, f.timeout)
		}
		return err
	}
}

// connect returns a session once a broker has answered.
func (f *clientFlags) connect(cmd *cobra.Command) (*session, error) {
	if err := f.resolve(cmd.Flags()); err != nil {
		return nil, err
	}
	options, err := f.kafkaOptions(cmd)
	if err != nil {
		return nil, err
	}
	secure, err := f.tlsConfig()
	if err != nil {
		return nil, err
	}
	s := &session{
		printer: printer{cmd.OutOrStdout(), f.json},
		ctx:     cmd.Context(), stderr: cmd.ErrOrStderr(), timeout: f.timeout, options: options,
	}
	dialer := &net.Dialer{Timeout: min(f.timeout, maxDialTime)}
	s.dial = dialer.DialContext
	if secure != nil {
		s.dial = (&tls.Dialer{NetDialer: dialer, Config: secure}).DialContext
	}
	if s.kafka, err = s.newClient(); err != nil {
		return nil, Usagef("--brokers: %w", err)
	}
	if err := s.kafka.Ping(s.bounded()); err != nil {
		s.kafka.Close()
		return nil, f.explainConnectError(err)
	}
	s.use(s.kafka)
	return s, nil
}

func (s *session) use(client *kgo.Client) {
	s.kafka, s.admin = client, kadm.NewClient(client)
	s.admin.SetTimeoutMillis(int32(min(s.timeout, time.Hour).Milliseconds()))
}

// newClient returns another client of the same cluster, for the caller to close.
func (s *session) newClient(more ...kgo.Opt) (*kgo.Client, error) {
	return kgo.NewClient(slices.Concat(s.options, []kgo.Opt{kgo.Dialer(s.dial)}, more)...)
}

// bounded returns the context for one request, or a few, which ends after --timeout. It is not cancelled
// sooner: a command makes few requests, and the timeout releases each context.
func (s *session) bounded() context.Context {
	ctx, cancel := context.WithTimeout(s.ctx, s.timeout)
	context.AfterFunc(ctx, cancel)
	return ctx
}

func (f *clientFlags) kafkaOptions(cmd *cobra.Command) ([]kgo.Opt, error) {
	for i, address := range f.brokers {
		f.brokers[i] = strings.TrimSpace(address)
		if _, bare, ok := strings.Cut(address, "://"); ok {
			return nil, Usagef("--brokers takes host:port, such as %s; --tls and --user choose the protocol", bare)
		}
	}
	options := []kgo.Opt{
		kgo.SeedBrokers(f.brokers...), kgo.ClientID("pawl"), kgo.DisableClientMetrics(),
		kgo.RetryTimeout(f.timeout), kgo.MetadataMinAge(100 * time.Millisecond),
		// The first tries are quick, since they often only pass over a node that is down.
		kgo.RetryBackoffFn(func(tries int) time.Duration { return min(time.Millisecond<<(2*min(tries, 5)), time.Second) }),
	}
	if f.user == "" {
		return options, nil
	}
	login, ok := mechanisms[strings.ToUpper(f.mechanism)]
	if !ok {
		return nil, Usagef("--mechanism must be SCRAM-SHA-256, SCRAM-SHA-512 or PLAIN, not %q", f.mechanism)
	}
	password, err := f.password(cmd)
	f.passwordPadded = password != strings.TrimSpace(password)
	return append(options, kgo.SASL(login(f.user, password))), err
}

var mechanisms = map[string]func(user, password string) sasl.Mechanism{
	"PLAIN":         func(u, p string) sasl.Mechanism { return plain.Auth{User: u, Pass: p}.AsMechanism() },
	"SCRAM-SHA-256": func(u, p string) sasl.Mechanism { return scram.Auth{User: u, Pass: p}.AsSha256Mechanism() },
	"SCRAM-SHA-512": func(u, p string) sasl.Mechanism { return scram.Auth{User: u, Pass: p}.AsSha512Mechanism() },
}

// failedDial returns why a connection could not be made, if that is what err is.
func failedDial(err error) error {
	if dial, ok := errors.AsType[*net.OpError](err); ok && dial.Op == "dial" {
		return dial.Err
	}
	return nil
}

func untrusted(where string, err error) error {
	return fmt.Errorf("the certificate of %s is not trusted (--tls-ca names its authority): %w", where, err)
}

// explainConnectError says what to try when the first request fails.
func (f *clientFlags) explainConnectError(err error) error {
	where := strings.Join(f.brokers, ",")
	switch {
	case errors.Is(err, context.Canceled):
		return err
	case errors.Is(err, kerr.SaslAuthenticationFailed) && f.passwordPadded:
		return fmt.Errorf("%s refused the login of %q with %s: the user is unknown, or the password is wrong "+
			"(it starts or ends with a space, which counts as part of it)", where, f.user, f.mechanism)
	case errors.Is(err, kerr.SaslAuthenticationFailed):
		return fmt.Errorf("%s refused the login of %q with %s: the user is unknown, or the password is wrong", where, f.user, f.mechanism)
	case errors.As(err, new(*kerr.Error)):
		return fmt.Errorf("%s refused the login of %q with %s: %w", where, f.user, f.mechanism, err)
	case errors.As(err, new(*tls.CertificateVerificationError)):
		return untrusted(where, err)
	case failedDial(err) != nil:
		return fmt.Errorf("no broker answers at %s (%w): start one with `pawl serve`, or name one with --brokers", where, failedDial(err))
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("no broker answered at %s within %v", where, f.timeout)
	}
	return fmt.Errorf("cannot talk to %s (is it a Kafka port, and do --tls and --user suit it?): %w", where, err)
}
