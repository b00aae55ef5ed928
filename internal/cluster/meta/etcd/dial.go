package etcd

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/client/pkg/v3/transport"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/status"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
)

const maxEndpoints = 32

// Endpoints say how to reach an external etcd.
type Endpoints struct {
	urls []string
	tls  *tls.Config // nil for http
}

// TLSFiles are PEM files, each of which may be left out.
type TLSFiles struct{ Authorities, Certificate, Key string }

// ParseEndpoints reads a list of URLs, separated by commas. A bare host:port is
// https if there are files, and otherwise http.
func ParseEndpoints(list string, files TLSFiles) (e Endpoints, err error) {
	scheme, secure := "", files != TLSFiles{}
	for item := range strings.SplitSeq(list, ",") {
		text := strings.TrimSpace(item)
		if !strings.Contains(text, "://") {
			text = map[bool]string{false: "http://", true: "https://"}[secure] + text
		}
		u, err := url.Parse(text)
		switch {
		case strings.Contains(text, "@"):
			return e, errors.New("a URL cannot carry a user or a password: use a client certificate")
		case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.Port() == "" ||
			strings.Trim(u.Path, "/") != "" || u.RawQuery != "":
			return e, fmt.Errorf("%q is not a URL such as http://host-a:2379", item)
		case scheme != "" && u.Scheme != scheme:
			return e, errors.New("it mixes http and https")
		case secure && u.Scheme == "http":
			return e, fmt.Errorf("certificates are given, but %s is not https", text)
		case len(e.urls) == maxEndpoints:
			return e, fmt.Errorf("it has more than %d URLs", maxEndpoints)
		}
		scheme, e.urls = u.Scheme, append(e.urls, u.Scheme+"://"+u.Host)
	}
	if scheme == "https" {
		// The certificate and key are read again for each connection, so they may be renewed in place.
		info := transport.TLSInfo{TrustedCAFile: files.Authorities, CertFile: files.Certificate, KeyFile: files.Key}
		if e.tls, err = info.ClientConfig(); err != nil {
			return e, fmt.Errorf("reading its certificates: %w", err)
		}
	}
	return e, nil
}

// Encrypted reports whether the URLs are https.
func (e Endpoints) Encrypted() bool { return e.tls != nil }

// Dial returns a Store once one of the endpoints answers. While it waits, it logs the cause.
func Dial(ctx context.Context, endpoints Endpoints, cfg Config) (*Store, error) {
	client, err := clientv3.New(clientv3.Config{
		Endpoints: endpoints.urls, TLS: endpoints.tls, Logger: Logger(cfg.Logger),
		// These take a frozen server out of the rotation. etcd allows a ping every 5 s.
		DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: requestTimeout,
		DialOptions: []grpc.DialOption{
			grpc.WithConnectParams(grpc.ConnectParams{
				// By default the pause between attempts grows to two minutes, far past a lease.
				Backoff:           backoff.Config{BaseDelay: rewatchDelay, Multiplier: 1.5, Jitter: 0.2, MaxDelay: time.Second / 2},
				MinConnectTimeout: requestTimeout,
			}),
			grpc.WithNoProxy(),
		},
	})
	if err != nil {
		return nil, fmt.Errorf("connecting to etcd: %w", err)
	}
	s := New(client, cfg)
	for lastLogged := (time.Time{}); ; {
		var cause error
		err := s.request(ctx, func(ctx context.Context) error {
			// Unlike the client's own methods, the raw gRPC call returns the reason why no connection is ready.
			probe := &etcdserverpb.RangeRequest{Key: []byte(cfg.Prefix), CountOnly: true}
			_, cause = etcdserverpb.NewKVClient(client.ActiveConnection()).Range(ctx, probe)
			return cause
		})
		if err == nil {
			return s, nil
		}
		if ctx.Err() != nil || !transient(cause) {
			_ = s.Close() // the first error is the one to act on
			return nil, err
		}
		if time.Since(lastLogged) > 30*time.Second {
			lastLogged = time.Now()
			cfg.Logger.Info("waiting for etcd", "urls", strings.Join(endpoints.urls, ","), "cause", status.Convert(cause).Message())
		}
		worker.Sleep(s.life, rewatchDelay)
	}
}
