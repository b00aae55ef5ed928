package embeddedetcd

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver"
	"go.etcd.io/etcd/server/v3/etcdserver/api/etcdhttp"
	"go.etcd.io/etcd/server/v3/etcdserver/api/membership"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3client"
	"go.etcd.io/etcd/server/v3/storage/backend"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/pawlmq/pawl/internal/cluster/meta/etcd"
)

const (
	// A dead etcd leader is replaced within two election timeouts. Its successor extends every lease by one
	// election timeout plus the full TTL, and checks leases twice a second. So a 3 s lease ends within 6.5 s,
	// and a needless election costs no node its lease.
	electionTimeout = time.Second
	heartbeat       = 100 * time.Millisecond
	handOverTimeout = 2 * time.Second

	quotaBytes = 2 << 30
	namePrefix = "node-"
)

// A server is one run of etcd.
type server struct {
	*etcdserver.EtcdServer
	embedded *embed.Etcd
	handler  http.Handler
	store    *etcd.Store
	// serving says that Start has returned, so the node must stop if etcd stops.
	serving atomic.Bool
	// committed is how many committed entries are known to be on disk.
	committed atomic.Uint64
	// resigned is the lease that the node is asking the others to end, or 0.
	resigned atomic.Int64

	stopMaintenance context.CancelFunc
	maintenance     sync.WaitGroup
}

func (s *server) leads() bool { return s.Leader() == s.MemberID() }

func (s *server) members() Peers { return addresses(s.Cluster().Members()) }

// A bootstrap is what etcd needs to start without files.
type bootstrap struct {
	members Peers
	token   string // of a new cluster; "" to join one
}

func memberName(id int32) string { return namePrefix + strconv.Itoa(int(id)) }

func addressOf(member *membership.Member) string {
	_, address, _ := strings.Cut(member.PeerURLs[0], "://")
	return address
}

func addresses(members []*membership.Member) Peers {
	peers := Peers{}
	for _, member := range members {
		if id, err := strconv.ParseInt(strings.TrimPrefix(member.Name, namePrefix), 10, 32); err == nil {
			peers[int32(id)] = addressOf(member)
		}
	}
	return peers
}

func (m *Member) etcdConfig(begin *bootstrap) (*embed.Config, error) {
	own, err := url.Parse(m.url(m.address))
	if err != nil {
		return nil, err
	}
	cfg := embed.NewConfig()
	cfg.Name, cfg.Dir = memberName(m.cfg.NodeID), m.dir
	cfg.ZapLoggerBuilder = embed.NewZapLoggerBuilder(m.etcdLogger())
	cfg.ListenPeerUrls, cfg.ListenClientUrls, cfg.AdvertiseClientUrls = nil, nil, nil
	cfg.AdvertisePeerUrls = []url.URL{*own}
	cfg.TickMs, cfg.ElectionMs = uint(heartbeat.Milliseconds()), uint(electionTimeout.Milliseconds())
	// The strict check requires 5 s of health before each change. Our changes only add learners and remove dead
	// members, so they cannot cost the quorum.
	cfg.StrictReconfigCheck, cfg.MaxLearners = false, maxPeers

	cfg.MaxRequestBytes = 2 << 20 // meta.MaxTxnBytes, and the keys' prefixes
	cfg.QuotaBackendBytes = quotaBytes
	cfg.AutoCompactionMode, cfg.AutoCompactionRetention = embed.CompactorModePeriodic, "1m"
	if canDefragment(m.dir) { // otherwise the start would fail
		cfg.BootstrapDefragThresholdMegabytes = 32
	}
	// One entry can hold a hundred partitions, so fewer than usual are kept in memory.
	cfg.SnapshotCount, cfg.SnapshotCatchUpEntries = 2000, 1000
	cfg.MaxSnapFiles, cfg.MaxWalFiles = 2, 2

	cfg.ClusterState, cfg.InitialCluster = embed.ClusterStateFlagExisting, cfg.Name+"="+own.String()
	if begin != nil {
		var members []string
		for id, address := range begin.members {
			members = append(members, memberName(id)+"="+m.url(address))
		}
		cfg.InitialCluster = strings.Join(members, ",")
		if begin.token != "" {
			cfg.ClusterState, cfg.InitialClusterToken = embed.ClusterStateFlagNew, begin.token
		}
	}
	if m.cfg.TLS != nil {
		cfg.PeerTLSInfo, err = m.writeCertificates()
	}
	return cfg, err
}

// etcdLogger returns a logger that calls Abort for etcd's fatal errors, on whichever goroutine they occur.
func (m *Member) etcdLogger() *zap.Logger {
	logger := etcd.Logger(m.cfg.Logger)
	if m.cfg.Abort == nil {
		return logger
	}
	return logger.WithOptions(zap.WithFatalHook(abortHook{m}), zap.WithPanicHook(abortHook{m}))
}

type abortHook struct{ *Member }

func (h abortHook) OnWrite(entry *zapcore.CheckedEntry, fields []zapcore.Field) {
	cause := errors.New(entry.Message)
	for _, field := range fields {
		if err, ok := field.Interface.(error); ok {
			cause = fmt.Errorf("%w: %w", cause, err)
		}
	}
	h.cfg.Abort(fmt.Errorf("etcd cannot go on (%s): %w", adviceFor(h.dir, cause), cause))
}

// startServer does not wait for a quorum.
func (m *Member) startServer(ctx context.Context, begin *bootstrap) error {
	cfg, err := m.etcdConfig(begin)
	if err != nil {
		return err
	}
	m.files = nil
	m.restored.Store(false)
	embedded, err := startEtcd(ctx, cfg)
	if err != nil {
		return err
	}
	running := &server{
		EtcdServer: embedded.Server, embedded: embedded, handler: etcdhttp.NewPeerHandler(embedded.GetLogger(), embedded.Server),
	}
	running.store = etcd.New(v3client.New(embedded.Server), etcd.Config{
		Prefix: keyPrefix, LeaseTTL: m.cfg.LeaseTTL, Logger: m.cfg.Logger, Failed: m.cfg.Failed,
	})
	m.server.Store(running)
	m.startMaintenance(running)
	return nil
}

// startEtcd returns when ctx ends, even if etcd is still waiting for a frozen peer or for DNS. If etcd then
// starts after all, it is stopped again.
func startEtcd(ctx context.Context, cfg *embed.Config) (*embed.Etcd, error) {
	type result struct {
		embedded *embed.Etcd
		err      error
	}
	results := make(chan result)
	go func() {
		var r result
		r.err = catchPanic(func() (err error) {
			r.embedded, err = embed.StartEtcd(cfg)
			return err
		})
		select {
		case results <- r:
		case <-ctx.Done():
			if r.err == nil {
				r.embedded.Close()
			}
		}
	}()
	select {
	case r := <-results:
		return r.embedded, r.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// openDatabase opens etcd's database before a restart, and returns an error if it is damaged. etcd would open
// it on another goroutine, where the panic would end the process.
func (m *Member) openDatabase(use func(backend.Backend)) error {
	path := datadir.ToBackendFileName(m.dir)
	if _, err := os.Stat(path); err != nil {
		return err
	}
	return catchPanic(func() error {
		database := backend.NewDefaultBackend(etcd.Logger(m.cfg.Logger), path)
		use(database)
		return database.Close()
	})
}

// catchPanic is for etcd's code, which reports damaged files that way.
func catchPanic(f func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%v", cause)
		}
	}()
	return f()
}

func (m *Member) stopServer() error {
	running := m.server.Load()
	if running == nil {
		return nil
	}
	running.stopMaintenance()
	running.maintenance.Wait()
	err := running.store.Close()
	// etcd itself would wait 7 s for a successor that is stopping too.
	hardStop := time.AfterFunc(handOverTimeout, running.HardStop)
	running.embedded.Close()
	hardStop.Stop()
	m.server.Store(nil)
	return err
}
