package embeddedetcd

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/version"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/raft/v3/raftpb"
	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/pawlmq/pawl/internal/auth"
	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/testkit/authtest"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/storetest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var quiet = slog.New(slog.DiscardHandler)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type group struct {
	t        *testing.T
	dir      string
	peers    Peers
	tls      *TLS
	leaseTTL time.Duration
	members  [4]*Member // by node id
	hung     [4]atomic.Bool
}

func newGroup(t *testing.T, size int32) *group {
	t.Parallel()
	g := &group{t: t, dir: t.TempDir(), peers: Peers{}}
	for id := range size {
		g.peers[id+1] = nodetest.FreeAddress(t)
	}
	t.Cleanup(func() { g.stop(g.peers.IDs()...) })
	return g
}

func (g *group) dataDir(id int32) string { return filepath.Join(g.dir, fmt.Sprint(id)) }

func (g *group) try(ids ...int32) error {
	ctx, cancel := context.WithTimeout(g.t.Context(), 2*time.Minute)
	defer cancel()
	return g.tryUntil(ctx, ids...)
}

func (g *group) tryUntil(ctx context.Context, ids ...int32) error {
	var starting errgroup.Group
	for _, id := range ids {
		starting.Go(func() (err error) {
			g.members[id], err = Start(ctx, Config{
				NodeID: id, Peers: g.peers, DataDir: g.dataDir(id), TLS: g.tls,
				LeaseTTL: cmp.Or(g.leaseTTL, storetest.LeaseTTL), DiskHung: g.hung[id].Load,
				DataDirState: func() node.DataDirState { return node.DataDirState{} },
				Logger:       slog.New(slog.NewTextHandler(g.t.Output(), nil)).With("at", id),
			})
			return err
		})
	}
	return starting.Wait()
}

func (g *group) start(ids ...int32) {
	g.t.Helper()
	must(g.t, g.try(ids...))
}

func (g *group) stop(ids ...int32) {
	for _, id := range ids {
		if m := g.members[id]; m != nil {
			must(g.t, m.Close())
		}
	}
}

func (g *group) watch(id int32) *storetest.Watcher { return storetest.Watch(g.t, g.members[id]) }

func TestAWipedMemberComesBackAsAnotherAndMessagesToItsOldIDStopNobody(t *testing.T) {
	g := newGroup(t, 3)
	g.start(1, 2, 3)
	g.watch(2).Do(storetest.Txn("a=1"))
	former := g.members[1].server.Load().MemberID()
	g.stop(1)
	must(t, os.RemoveAll(g.dataDir(1)))
	g.start(1)
	g.watch(1).Want("a=1")
	now, sender := g.members[1].server.Load(), g.members[2].server.Load()
	if now.MemberID() == former || now.IsLearner() || !now.IsIDRemoved(uint64(former)) {
		t.Errorf("member %v is now %v, among %v", former, now.MemberID(), now.Cluster().Members())
	}

	// A member that was away meanwhile still writes to the former one. If etcd
	// answered Forbidden, it would believe that it was removed itself, and stop.
	message, err := proto.Marshal(&raftpb.Message{
		Type: raftpb.MsgPreVote.Enum(), From: new(uint64(sender.MemberID())), To: new(uint64(former)),
	})
	must(t, err)
	request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://"+g.peers[1]+"/raft", bytes.NewReader(message))
	must(t, err)
	request.Header = http.Header{
		"X-Server-From": {sender.MemberID().String()}, "X-Etcd-Cluster-Id": {now.Cluster().ID().String()},
		"X-Server-Version": {version.Version}, "X-Min-Cluster-Version": {version.MinClusterVersion},
	}
	response, err := g.members[2].client.Do(request)
	must(t, err)
	must(t, response.Body.Close())
	if response.StatusCode != http.StatusInternalServerError {
		t.Errorf("a message for the former member got %s", response.Status)
	}
}

func TestAuthenticationCanBeTurnedOnAndThenAdmitsOnlyNodes(t *testing.T) {
	g := newGroup(t, 3)
	g.start(1, 2, 3)
	g.watch(1).Do(storetest.Txn("a=1"))
	g.stop(1, 2, 3)

	authority := authtest.NewAuthority(t)
	static := map[string]string{"listeners": "SSL://127.0.0.1:0", "ssl.client.auth": "required", "security.inter.broker.protocol": "SSL"}
	for _, setting := range authority.Settings(authority.Issue("node", "127.0.0.1")) {
		key, value, _ := strings.Cut(setting, "=")
		static[key] = value
	}
	set, err := settings.New(static)
	must(t, err)
	guard, err := auth.New(set.Broker().Security, quiet)
	must(t, err)
	g.tls = &TLS{PEM: guard.PeerPEM}
	g.tls.Server, g.tls.Client, err = guard.PeerTLS()
	must(t, err)
	g.start(1, 2, 3)
	g.watch(2).Do(storetest.Txn("b=2"))

	// A new member reads the log, in which the others first have their old URLs.
	g.stop(3)
	must(t, os.RemoveAll(g.dataDir(3)))
	g.start(3)
	g.watch(3).Want("a=1 b=2")
	for _, member := range g.members[3].server.Load().Cluster().Members() {
		if !strings.HasPrefix(member.PeerURLs[0], "https://") {
			t.Errorf("%s is at %v", member.Name, member.PeerURLs)
		}
	}

	for who, c := range map[string]struct {
		cfg      *tls.Config
		admitted bool
	}{
		"a node":              {g.tls.Client, true},
		"nobody":              {authority.Client("127.0.0.1"), false},
		"a client":            {authority.Client("127.0.0.1", authority.Issue("alice")), false},
		"another CA's signee": {authority.Client("127.0.0.1", authtest.NewAuthority(t).Issue("node", "127.0.0.1")), false},
	} {
		client := http.Client{Transport: &http.Transport{TLSClientConfig: c.cfg, DisableKeepAlives: true}}
		response, err := client.Get("https://" + g.peers[1] + "/members")
		if err == nil {
			must(t, response.Body.Close())
		}
		if (err == nil) != c.admitted {
			t.Errorf("%s got %v", who, err)
		}
	}
}

func TestAFullDatabaseIsFreed(t *testing.T) {
	g := newGroup(t, 1)
	g.start(1)
	w, running := g.watch(1), g.members[1].server.Load()
	for range 8 {
		w.Do(storetest.Txn(`a="` + strings.Repeat("x", 256<<10) + `"`))
	}
	running.Backend().ForceCommit()
	before := running.Backend().Size()
	_, err := running.Alarm(t.Context(), &pb.AlarmRequest{
		Action: pb.AlarmRequest_ACTIVATE, MemberID: uint64(running.MemberID()), Alarm: pb.AlarmType_NOSPACE,
	})
	must(t, err)
	w.Do(storetest.Txn("a=1"))
	if running.Backend().Size() > before/2 {
		t.Errorf("the database went from %d to %d bytes", before, running.Backend().Size())
	}
}

func TestAnAlarmOutlivesNeitherARestartNorItsMember(t *testing.T) {
	g := newGroup(t, 3)
	g.start(1, 2, 3)
	for id := range g.peers {
		running := g.members[id].server.Load()
		running.stopMaintenance()
		running.maintenance.Wait()
	}
	for id := range g.peers {
		running := g.members[id].server.Load()
		_, err := running.Alarm(t.Context(), &pb.AlarmRequest{
			Action: pb.AlarmRequest_ACTIVATE, MemberID: uint64(running.MemberID()), Alarm: pb.AlarmType_NOSPACE,
		})
		must(t, err)
	}
	// A starting node waits for as long as it gets this error.
	if _, err := g.members[1].Commit(t.Context(), storetest.Txn("a=1")); !errors.Is(err, meta.ErrUnavailable) {
		t.Fatalf("a change during an alarm got %v", err)
	}
	g.stop(3, 2, 1)
	g.start(1, 2)
	g.watch(1).Do(storetest.Txn("a=1"))
}

func TestAStoppedMembersFilesAreReadToTheEndOfTheLog(t *testing.T) {
	g := newGroup(t, 1)
	g.start(1)
	dir := g.members[1].dir
	database, stale := datadir.ToBackendFileName(dir), filepath.Join(g.dir, "stale")
	g.watch(1).Do(storetest.Txn("a=1", "gone=1"))
	g.stop(1)
	must(t, copyFile(database, stale))

	// The last change holds only if the end of the lease is counted as a revision.
	g.start(1)
	leased := storetest.Txn("live=1", "gone")
	leased.Leased = []string{"live"}
	g.watch(1).Do(leased)
	g.stop(1)
	g.start(1)
	w, last := g.watch(1), storetest.Txn("b=3")
	w.Await("the lease to end", func() bool { return w.Seen() == "a=1" })
	last.Expect = map[string]int64{"b": w.Do(storetest.Txn("b=2"))}
	w.Do(last)
	g.stop(1)

	must(t, copyFile(stale, database))
	entries, err := readFiles(t.Context(), dir, quiet)
	must(t, err)
	var got []string
	for _, entry := range entries {
		got = append(got, fmt.Sprintf("%s=%s", entry.Key, entry.Value))
	}
	if fmt.Sprint(got) != "[a=1 b=3]" {
		t.Errorf("the files hold %v", got)
	}

	must(t, os.WriteFile(database, bytes.Repeat([]byte("damage"), 10_000), 0o600))
	if _, err := readFiles(t.Context(), dir, quiet); err == nil {
		t.Error("a damaged database was read")
	}
	if err := g.try(1); !strings.Contains(fmt.Sprint(err), "they will refill it") {
		t.Errorf("a start on a damaged database got %v", err)
	}
}
