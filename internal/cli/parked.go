package cli

import (
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pawlmq/pawl/internal/monitor/parked"
)

// maxPageBytes is well above the largest page that a node sends.
const maxPageBytes = 64 << 20

type waitingFlags struct {
	*clientFlags
	url, filter   string
	offset, limit int
}

func waitingCommand() *cobra.Command {
	var w waitingFlags
	cmd := &cobra.Command{
		Use:   "waiting",
		Short: "Show the requests that are parked on a node, and what each waits for",
		Long:  "Show the requests that are parked on one node, oldest first. It asks the node's HTTP port.",
		Example: `  pawl waiting
  pawl waiting --url node2.example.com:9080 --filter orders`,
		Args:              arguments(),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := w.resolve(cmd.Flags()); err != nil {
				return err
			}
			if w.offset < 0 || w.limit < 1 || w.limit > parked.MaxLimit {
				return Usagef("--limit must be 1 to %d, and --offset at least 0", parked.MaxLimit)
			}
			found, err := w.ask(cmd)
			if err != nil {
				return err
			}
			return printer{cmd.OutOrStdout(), w.json}.result(found, func(p *page) { showParked(p, found) })
		},
	}
	w.clientFlags = addAccessFlags(cmd)
	flags := cmd.Flags()
	flags.StringVar(&w.url, "url", "127.0.0.1:9080", "the node's HTTP `address`")
	flags.StringVar(&w.filter, "filter", "", "only requests whose kind, client, group or topic contains this `text`")
	flags.IntVar(&w.limit, "limit", 100, "the `number` of requests to show")
	flags.IntVar(&w.offset, "offset", 0, "the `number` of requests to skip")
	return cmd
}

func (w *waitingFlags) request(cmd *cobra.Command, secure bool) (*http.Request, error) {
	address := w.url
	if !strings.Contains(address, "://") {
		address = map[bool]string{false: "http://", true: "https://"}[secure] + address
	}
	base, err := url.Parse(address)
	if err != nil || base.Host == "" || base.User != nil || base.Scheme != "https" && (secure || base.Scheme != "http") {
		return nil, Usagef("--url takes host:port, or a URL with no password in it; with --tls, an https one")
	}
	target := base.JoinPath("api", "waiting")
	target.RawQuery = url.Values{"filter": {w.filter}, "offset": {strconv.Itoa(w.offset)}, "limit": {strconv.Itoa(w.limit)}}.Encode()
	req, err := http.NewRequestWithContext(cmd.Context(), http.MethodGet, target.String(), nil)
	if err != nil || w.user == "" {
		return req, err
	}
	password, err := w.password(cmd)
	req.SetBasicAuth(w.user, password)
	return req, err
}

func (w *waitingFlags) ask(cmd *cobra.Command) (found parked.Page, err error) {
	secure, err := w.tlsConfig()
	if err != nil {
		return found, err
	}
	req, err := w.request(cmd, secure != nil)
	if err != nil {
		return found, err
	}
	client := http.Client{Timeout: w.timeout, Transport: &http.Transport{TLSClientConfig: secure, DisableKeepAlives: true}}
	resp, err := client.Do(req)
	if cause := failedDial(err); cause != nil {
		return found, fmt.Errorf("no node answers at %s (%w): --url takes the HTTP address that `pawl serve` prints", req.URL.Host, cause)
	} else if errors.As(err, new(*tls.CertificateVerificationError)) {
		return found, untrusted(req.URL.Host, errors.Unwrap(err))
	} else if err != nil {
		return found, fmt.Errorf("asking %s, which must be a node's HTTP port: %w", req.URL.Host, errors.Unwrap(err))
	}
	defer func() { _ = resp.Body.Close() }() // it was only read
	if resp.StatusCode != http.StatusOK {
		const maxReasonBytes = 200
		text, _ := io.ReadAll(io.LimitReader(resp.Body, maxReasonBytes)) // the status says enough without it
		reason, _, _ := strings.Cut(string(text), "\n")
		return found, fmt.Errorf("%s answered %s: %s", req.URL.Host, resp.Status, reason)
	}
	if err := json.NewDecoder(io.LimitReader(resp.Body, maxPageBytes)).Decode(&found); err != nil || found.Requests == nil {
		return found, fmt.Errorf("%s did not answer as a Pawl node does", req.URL.Host)
	}
	return found, nil
}

func showParked(p *page, found parked.Page) {
	p.line("Node %d has %s.", found.Node, counted(found.Total, "parked request"))
	if len(found.Requests) == 0 {
		return
	}
	brief := func(ms int64) string { return (time.Duration(ms) * time.Millisecond).String() }
	p.row("KIND", "CLIENT", "ON", "AGE", "LEFT", "MISSING")
	for _, r := range found.Requests {
		left := ""
		if r.RemainingMs != nil {
			left = brief(*r.RemainingMs)
		}
		p.row(r.Kind, r.ClientID, waitsOn(r), brief(r.AgeMs), left, r.Missing)
	}
	if shown := found.Offset + len(found.Requests); shown < found.Total {
		p.line("For the next ones, add --offset %d.", shown)
	}
}

// waitsOn names a request's group or transaction, and its first few partitions.
func waitsOn(r parked.Entry) string {
	const most = 4
	var parts []string
	if r.Subject != "" {
		parts = append(parts, r.Subject)
	}
	named := 0
	for _, t := range r.Topics {
		if some := t.Partitions[:min(len(t.Partitions), most-named)]; len(some) > 0 {
			parts, named = append(parts, t.Name+":"+joined(some)), named+len(some)
		}
	}
	if named < r.PartitionCount {
		parts = append(parts, fmt.Sprintf("+%d", r.PartitionCount-named))
	}
	return strings.Join(parts, " ")
}
