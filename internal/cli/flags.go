package cli

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/term"
)

const (
	defaultBroker    = "127.0.0.1:9092"
	passwordVariable = "PAWL_PASSWORD"
	maxPasswordBytes = 4096
)

// flagVariables names the flags that a variable can stand in for.
var flagVariables = map[string]string{
	"brokers": "PAWL_BROKERS", "url": "PAWL_URL",
	"tls": "PAWL_TLS", "tls-ca": "PAWL_TLS_CA", "tls-cert": "PAWL_TLS_CERT", "tls-key": "PAWL_TLS_KEY",
	"user": "PAWL_USER", "password-file": "PAWL_PASSWORD_FILE", "mechanism": "PAWL_MECHANISM",
}

// IsClientVariable reports whether the client commands read this variable. `pawl serve` must then not take it
// for a misspelt broker setting.
func IsClientVariable(name string) bool {
	for _, variable := range flagVariables {
		if name == variable {
			return true
		}
	}
	return name == passwordVariable
}

// clientFlags are what every command that talks to a broker takes.
type clientFlags struct {
	brokers   []string
	mechanism string

	tls                    bool
	tlsCA, tlsCert, tlsKey string
	user, passwordFile     string
	timeout                time.Duration
	json                   bool
	passwordPadded         bool // the password starts or ends with white space, which may be a slip
}

// addClientFlags gives cmd and its subcommands the flags of a Kafka client.
func addClientFlags(cmd *cobra.Command) *clientFlags {
	f := addAccessFlags(cmd)
	flags := cmd.PersistentFlags()
	flags.StringSliceVarP(&f.brokers, "brokers", "b", []string{defaultBroker}, "`host:port` of one or more brokers, with commas between")
	flags.StringVar(&f.mechanism, "mechanism", "SCRAM-SHA-256", "SASL `mechanism`: SCRAM-SHA-256, SCRAM-SHA-512 or PLAIN")
	completeWith(cmd, "mechanism", "SCRAM-SHA-256", "SCRAM-SHA-512", "PLAIN")
	return f
}

// addAccessFlags adds only the flags that the HTTP port needs as well.
func addAccessFlags(cmd *cobra.Command) *clientFlags {
	f := new(clientFlags)
	flags := cmd.PersistentFlags()
	flags.BoolVar(&f.tls, "tls", false, "connect with TLS; the other --tls flags imply it")
	flags.StringVar(&f.tlsCA, "tls-ca", "", "PEM `file` of the authorities to trust (default: the system's)")
	flags.StringVar(&f.tlsCert, "tls-cert", "", "PEM `file` of this client's certificate, for mutual TLS")
	flags.StringVar(&f.tlsKey, "tls-key", "", "PEM `file` of that certificate's key (default: in --tls-cert)")
	flags.StringVarP(&f.user, "user", "u", "",
		"`name` to log in with; the password comes from --password-file, "+passwordVariable+" or a prompt")
	flags.StringVar(&f.passwordFile, "password-file", "", "`file` whose first line is the password")
	flags.DurationVar(&f.timeout, "timeout", 15*time.Second, "how long to wait for a broker's answer")
	flags.BoolVar(&f.json, "json", false, "print JSON")
	return f
}

// resolve fills from the environment the flags that were not given.
func (f *clientFlags) resolve(flags *pflag.FlagSet) error {
	for name, variable := range flagVariables {
		if flag, value := flags.Lookup(name), os.Getenv(variable); flag != nil && !flag.Changed && value != "" {
			if err := flag.Value.Set(value); err != nil {
				return Usagef("%s cannot be %q, since it stands for --%s", variable, value, name)
			}
		}
	}
	switch {
	case f.timeout < time.Second:
		return Usagef("--timeout must be at least 1s")
	case f.tlsKey != "" && f.tlsCert == "":
		return Usagef("--tls-key needs --tls-cert")
	case f.user == "" && (flags.Changed("password-file") || flags.Changed("mechanism")):
		return Usagef("--password-file and --mechanism need --user")
	}
	return nil
}

// tlsConfig returns nil if TLS is off.
func (f *clientFlags) tlsConfig() (*tls.Config, error) {
	if !f.tls && f.tlsCA == "" && f.tlsCert == "" {
		return nil, nil
	}
	cfg := new(tls.Config)
	if f.tlsCA != "" {
		authorities, err := readPEM(f.tlsCA)
		if err != nil {
			return nil, fmt.Errorf("--tls-ca: %w", err)
		}
		cfg.RootCAs = x509.NewCertPool()
		if !cfg.RootCAs.AppendCertsFromPEM(authorities) {
			return nil, fmt.Errorf("--tls-ca: %s holds no PEM certificate", f.tlsCA)
		}
	}
	if f.tlsCert != "" {
		chain, chainErr := readPEM(f.tlsCert)
		key, keyErr := readPEM(cmp.Or(f.tlsKey, f.tlsCert))
		own, err := tls.X509KeyPair(chain, key)
		if err := cmp.Or(chainErr, keyErr, err); err != nil {
			return nil, fmt.Errorf("--tls-cert and --tls-key: %w", err)
		}
		cfg.Certificates = []tls.Certificate{own}
	}
	return cfg, nil
}

// password returns the password of --user.
func (f *clientFlags) password(cmd *cobra.Command) (string, error) {
	if f.passwordFile != "" {
		file, err := os.Open(f.passwordFile)
		if err != nil {
			return "", fmt.Errorf("--password-file: %w", err)
		}
		defer func() { _ = file.Close() }() // it was only read
		return readPassword(file)
	}
	if password := os.Getenv(passwordVariable); password != "" {
		return password, nil
	}
	if !isTerminal(cmd.InOrStdin()) {
		return "", Usagef("--user needs a password: give --password-file, or set %s", passwordVariable)
	}
	return promptPassword(cmd, "Password for "+escape(f.user)+": ")
}

// readPEM drops a byte order mark and accepts any line ending. encoding/pem would silently skip such blocks.
func readPEM(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	data, err = io.ReadAll(withoutBOM(bytes.NewReader(data)))
	return bytes.ReplaceAll(bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n")), err
}

// readPassword takes the first line of r. Its errors never quote it.
func readPassword(r io.Reader) (string, error) {
	text, err := io.ReadAll(io.LimitReader(withoutBOM(r), maxPasswordBytes+1))
	line, _, _ := strings.Cut(strings.ReplaceAll(string(text), "\r", "\n"), "\n")
	switch {
	case err != nil:
		return "", fmt.Errorf("reading the password: %w", err)
	case len(line) > maxPasswordBytes:
		return "", fmt.Errorf("the password is longer than %d bytes", maxPasswordBytes)
	case line == "":
		return "", errors.New("the password is empty")
	case !utf8.ValidString(line) || strings.Contains(line, "\x00"):
		return "", errors.New("the password on line 1 is not UTF-8 text: save it as UTF-8")
	}
	return line, nil
}

func promptPassword(cmd *cobra.Command, prompt string) (string, error) {
	terminal := int(os.Stdin.Fd())
	before, err := term.GetState(terminal)
	if err != nil {
		return "", fmt.Errorf("asking for a password: %w", err)
	}
	fmt.Fprint(cmd.ErrOrStderr(), prompt)
	defer fmt.Fprintln(cmd.ErrOrStderr())
	// An interrupt abandons the read, which would leave the terminal's echo off.
	defer func() { _ = term.Restore(terminal, before) }()
	return interruptibly(cmd.Context(), func() (string, error) {
		typed, err := term.ReadPassword(terminal)
		if err != nil {
			return "", fmt.Errorf("asking for a password: %w", err)
		}
		return readPassword(strings.NewReader(string(typed)))
	})
}

// interruptibly runs a read of standard input, which cannot be cancelled. If ctx ends first, it returns, and
// the read stays blocked until the process exits.
func interruptibly[T any](ctx context.Context, read func() (T, error)) (T, error) {
	var result, none T
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = read()
		done <- err
	}()
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return none, context.Cause(ctx)
	}
}
