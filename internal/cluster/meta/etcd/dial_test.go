package etcd_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver/api/etcdhttp"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/cluster/meta/etcd"
	"github.com/pawlmq/pawl/internal/testkit/storetest"
)

// startThree returns the members of a real etcd, and their URLs for clients.
func startThree(t *testing.T) (members []*embed.Etcd, urls string) {
	var ports []*httptest.Server
	var named, forClients []string
	var handlers [3]http.ServeMux
	for i := range 3 {
		ports = append(ports, httptest.NewServer(&handlers[i]))
		t.Cleanup(ports[i].Close)
		named = append(named, fmt.Sprintf("%d=http://%s", i, ports[i].Listener.Addr()))
	}
	for i, port := range ports {
		cfg := embed.NewConfig()
		cfg.Dir, cfg.UnsafeNoFsync, cfg.ZapLoggerBuilder = t.TempDir(), true, embed.NewZapLoggerBuilder(etcd.Logger(quiet))
		cfg.Name, cfg.InitialCluster = fmt.Sprint(i), strings.Join(named, ",")
		cfg.ListenPeerUrls, cfg.AdvertisePeerUrls = nil, []url.URL{{Scheme: "http", Host: port.Listener.Addr().String()}}
		cfg.ListenClientUrls, cfg.EnableGRPCGateway = []url.URL{{Scheme: "http", Host: "127.0.0.1:0"}}, false
		member, err := embed.StartEtcd(cfg)
		must(t, err)
		t.Cleanup(func() { member.Server.HardStop(); member.Close() })
		handlers[i].Handle("/", etcdhttp.NewPeerHandler(member.GetLogger(), member.Server))
		members, forClients = append(members, member), append(forClients, member.Clients[0].Addr().String())
	}
	for _, member := range members {
		<-member.Server.ReadyNotify()
	}
	return members, strings.Join(forClients, ",")
}

func TestAMemberThatIsCutFromItsPeersFailsNoRequest(t *testing.T) {
	t.Parallel()
	members, urls := startThree(t)
	endpoints, err := etcd.ParseEndpoints(urls, etcd.TLSFiles{})
	must(t, err)
	dial := func() meta.Store {
		store, err := etcd.Dial(t.Context(), endpoints,
			etcd.Config{Prefix: etcd.KeyPrefix(t.Name()), LeaseTTL: 3 * time.Second, Logger: quiet})
		must(t, err)
		return store
	}
	// Their watches and leases are spread over the members.
	var watchers []*storetest.Watcher
	for i := range 4 {
		leased := storetest.Txn(fmt.Sprintf("live-%d=1", i))
		leased.Leased = []string{fmt.Sprint("live-", i)}
		watchers = append(watchers, storetest.Watch(t, dial()))
		watchers[i].Do(leased)
	}

	cut := members[0].Server
	for _, other := range members[1:] {
		cut.CutPeer(other.Server.MemberID())
		other.Server.CutPeer(cut.MemberID())
	}
	watchers[0].Await("the others alone to have a leader", func() bool {
		leader := members[1].Server.Leader()
		return cut.Leader() == 0 && leader != 0 && leader != cut.MemberID() && leader == members[2].Server.Leader()
	})

	// The rounds outlast a lease. Unlike Do, Commit does not try again.
	store := dial()
	defer store.Close() //nolint:errcheck // the test is over
	for round := range 12 {
		_, err := store.Commit(t.Context(), storetest.Txn(fmt.Sprint("a=", round)))
		must(t, err)
		_, err = store.Read(t.Context(), "")
		must(t, err)
		time.Sleep(time.Second / 3)
	}
	for _, w := range watchers {
		w.Want("a=11 live-0=1 live-1=1 live-2=1 live-3=1")
	}
}
