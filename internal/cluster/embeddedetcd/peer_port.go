package embeddedetcd

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/url"
	"sync"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	"go.etcd.io/etcd/server/v3/etcdserver/api/rafthttp"
	"golang.org/x/net/netutil"
)

// Pawl, not etcd, listens on the peer port, because these two paths must be served before etcd can start. All
// other paths are passed on to etcd.
const (
	statusPath = "/pawl/v1/status"
	admitPath  = "/pawl/v1/admit"

	askTimeout      = time.Second
	maxMessageBytes = 64 << 10
	maxConnections  = 256
)

func (m *Member) url(address string) string {
	if m.cfg.TLS != nil {
		return "https://" + address
	}
	return "http://" + address
}

func (m *Member) openPort(ctx context.Context) error {
	dialer := &http.Transport{IdleConnTimeout: rafthttp.ConnReadTimeout / 2, TLSHandshakeTimeout: changeTimeout}
	if m.cfg.TLS != nil {
		dialer.TLSClientConfig = m.cfg.TLS.Client
	}
	m.client = &http.Client{Transport: dialer, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}

	address := cmp.Or(m.cfg.Listen, m.address)
	// The deadlines are those by which etcd notices a frozen peer.
	listener, err := transport.NewListenerWithOpts(address, "http",
		transport.WithTimeout(rafthttp.ConnReadTimeout, rafthttp.ConnWriteTimeout))
	if err != nil {
		defer dialer.CloseIdleConnections()
		if other, askErr := m.askStatus(ctx, m.address); askErr == nil {
			return fmt.Errorf("node id %d is in use: node %d is live at its address in --peers, %s", m.cfg.NodeID, other.Node, m.address)
		}
		return fmt.Errorf("cannot listen for the other nodes on %s (is this node %d's host? see also --peer-listen): %w",
			address, m.cfg.NodeID, err)
	}
	listener = netutil.LimitListener(listener, maxConnections)
	if m.cfg.TLS != nil {
		listener = tls.NewListener(listener, m.cfg.TLS.Server)
	} else if bound, ok := listener.Addr().(*net.TCPAddr); ok && !bound.IP.IsLoopback() {
		m.cfg.Logger.Warn("the peer port listens beyond loopback with no authentication: "+
			"anyone who can reach it can change or destroy the cluster", "address", address)
	}

	mux := http.NewServeMux()
	// A web page cannot send PUT to another origin.
	mux.HandleFunc("PUT "+statusPath, m.serveStatus)
	mux.HandleFunc("PUT "+admitPath, m.serveJoinRequest)
	mux.HandleFunc("/", m.serveEtcd)
	server := &http.Server{
		Handler: http.NewCrossOriginProtection().Handler(mux), MaxHeaderBytes: maxMessageBytes,
		ReadHeaderTimeout: 10 * time.Second, ErrorLog: slog.NewLogLogger(m.cfg.Logger.Handler(), slog.LevelDebug),
	}
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(listener) }) // Serve retries temporary errors itself
	m.closePort = func() {
		_ = server.Close() // nothing on it needs an answer now
		serving.Wait()
		dialer.CloseIdleConnections()
	}
	return nil
}

func answer(w http.ResponseWriter, message any) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(message) // the peer will ask again
}

func (m *Member) serveStatus(w http.ResponseWriter, r *http.Request) {
	var asker status
	if json.NewDecoder(http.MaxBytesReader(w, r.Body, maxMessageBytes)).Decode(&asker) == nil {
		m.noteProgress(asker)
		m.acceptResignation(r.Context(), asker)
	}
	answer(w, m.status())
}

// noteProgress records a peer's count of committed entries. It ignores nodes that are not in --peers, which
// bounds the witness's size.
func (m *Member) noteProgress(other status) {
	if other.Committed > 0 && other.Cluster != "" && other.Cluster == m.record.Load().Cluster && m.cfg.Peers[other.Node] != "" {
		m.witness.note(other)
	}
}

func (m *Member) serveJoinRequest(w http.ResponseWriter, r *http.Request) {
	var request joinRequest
	if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxMessageBytes)).Decode(&request); err != nil {
		http.Error(w, "this is not a request to join", http.StatusBadRequest)
		return
	}
	answer(w, m.answerJoinRequest(r.Context(), request))
}

func (m *Member) serveEtcd(w http.ResponseWriter, r *http.Request) {
	running := m.server.Load()
	if running == nil {
		http.Error(w, "etcd is not running yet", http.StatusServiceUnavailable)
		return
	}
	running.handler.ServeHTTP(w, r)
}

func (m *Member) ask(ctx context.Context, address, path string, question, reply any) error {
	body, err := json.Marshal(question)
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPut, m.url(address)+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	response, err := m.client.Do(request)
	if err != nil {
		return rootCause(err)
	}
	defer response.Body.Close() //nolint:errcheck // it was only read
	if response.StatusCode != http.StatusOK || json.NewDecoder(io.LimitReader(response.Body, maxMessageBytes)).Decode(reply) != nil {
		return fmt.Errorf("it answers with status %d, not as a Pawl peer with the same security settings", response.StatusCode)
	}
	return nil
}

// rootCause drops the addresses and local ports from an error, so that it reads the same on each retry.
func rootCause(err error) error {
	if network, ok := errors.AsType[*net.OpError](err); ok {
		return network.Err
	}
	if request, ok := errors.AsType[*url.Error](err); ok {
		return request.Err
	}
	return err
}

func (m *Member) askStatus(ctx context.Context, address string) (other status, err error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	err = m.ask(ctx, address, statusPath, m.status(), &other)
	if err == nil {
		m.noteProgress(other)
	}
	return other, err
}

func (m *Member) status() status {
	state := m.cfg.DataDirState()
	self := status{
		Node: m.cfg.NodeID, Peers: m.cfg.Peers.String(), lineage: m.record.Load().lineage,
		Identity: state.Identity, Single: state.Single, Restored: m.restored.Load(),
	}
	self.Witnessed = m.witness.of(self.Cluster)
	if running := m.server.Load(); running != nil {
		self.MemberID, self.Committed, self.Resigned = uint64(running.MemberID()), running.committed.Load(), running.resigned.Load()
		if leader := running.Cluster().Member(running.Leader()); leader != nil {
			self.Leader = addressOf(leader)
		}
	}
	return self
}

// pollPeers exchanges statuses, in parallel, with the other nodes in --peers and the given etcd members.
func (m *Member) pollPeers(ctx context.Context, members Peers) peerReport {
	nodes := Peers{}
	maps.Copy(nodes, members)
	maps.Copy(nodes, m.cfg.Peers)
	delete(nodes, m.cfg.NodeID)
	ids := nodes.IDs()
	answers, errs := make([]status, len(ids)), make([]error, len(ids))
	var asking sync.WaitGroup
	for i, id := range ids {
		asking.Go(func() {
			answers[i], errs[i] = m.askNode(ctx, id, nodes[id])
			// A node may have moved since --peers was written.
			if errs[i] != nil && members[id] != "" && members[id] != nodes[id] {
				answers[i], errs[i] = m.askNode(ctx, id, members[id])
			}
		})
	}
	asking.Wait()
	s := peerReport{peers: m.cfg.Peers, self: m.status(), recovered: m.record.Load().Recovered}
	for i := range ids {
		if errs[i] != nil {
			s.silent = append(s.silent, errs[i].Error())
		} else {
			s.answers = append(s.answers, answers[i])
		}
	}
	return s
}

func (m *Member) askNode(ctx context.Context, id int32, address string) (status, error) {
	other, err := m.askStatus(ctx, address)
	if err == nil && other.Node != id {
		err = fmt.Errorf("node %d answers there", other.Node)
	}
	if err != nil {
		return status{}, fmt.Errorf("node %d at %s: %w", id, address, err)
	}
	return other, nil
}
