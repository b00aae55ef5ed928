package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/internal/monitor/status"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

func httpGet(t *testing.T, url string) []byte {
	t.Helper()
	resp, err := http.Get(url)
	must(t, err)
	defer resp.Body.Close() //nolint:errcheck // it is only read
	body, err := io.ReadAll(resp.Body)
	must(t, err)
	return body
}

func TestTheCommandThePageAndTheMetricsShowOneLag(t *testing.T) {
	t.Parallel()
	var urls sync.Map
	b := startCluster(t, testbed.Config{Nodes: 2, Adjust: func(id int32, cfg *node.Config) {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		cfg.HTTP = listener
		urls.Store(id, "http://"+listener.Addr().String())
	}}, "group.initial.rebalance.delay.ms=0", "broker.session.timeout.ms=600000")

	// Each node leads two partitions of ten records, of which three are deleted.
	b.ok("topic", "create", "t", "-p", "4")
	var starts, commits kadm.Offsets
	for partition := range int32(4) {
		b.given(strings.Repeat("x\n", 10)).ok("produce", "t", "-p", fmt.Sprint(partition))
		starts.AddOffset("t", partition, 3, -1)
	}
	admin := kadm.NewClient(b.client())
	deleted, err := admin.DeleteRecords(t.Context(), starts)
	must(t, err)
	must(t, deleted.Error())
	commits.AddOffset("t", 0, 8, -1)
	must(t, admin.CommitAllOffsets(t.Context(), "by-hand", commits))
	join := func(group string) *kgo.Client {
		consumer := b.client(kgo.ConsumerGroup(group), kgo.ConsumeTopics("t"), kgo.DisableAutoCommit())
		must(t, consumer.PollFetches(t.Context()).Err())
		return consumer
	}
	join("running")
	stopped := join("stopped")
	must(t, stopped.CommitRecords(t.Context(), &kgo.Record{Topic: "t", Offset: 7, LeaderEpoch: -1}))
	stopped.Close()

	for group, want := range map[string]int64{"running": 4 * 7, "stopped": 2 + 3*7, "by-hand": 2} {
		described := decode[[]groupDescription](b.shell, "group", "describe", group)[0]
		url, _ := urls.Load(described.Coordinator)
		var groups status.Page[status.Group]
		var offsets status.Page[status.Offset]
		must(t, json.Unmarshal(httpGet(t, fmt.Sprint(url, "/api/groups?filter=", group)), &groups))
		must(t, json.Unmarshal(httpGet(t, fmt.Sprint(url, "/api/offsets?group=", group)), &offsets))
		if described.Lag != want || groups.Items[0].Lag != want || len(offsets.Items) != len(described.Partitions) {
			t.Fatalf("%s: want a lag of %d; the command has %+v, and the page %+v", group, want, described, groups.Items)
		}
		for i, row := range described.Partitions {
			if shown := offsets.Items[i]; shown.Partition != row.Partition || shown.Committed != row.Committed || *shown.Lag != row.Lag {
				t.Errorf("%s: the command has %+v, and the page %+v with a lag of %d", group, row, shown, *shown.Lag)
			}
		}
		series := fmt.Sprintf("pawl_group_lag_records{group=%q,topic=\"t\"} %d\n", group, want)
		if !strings.Contains(string(httpGet(t, fmt.Sprint(url, "/metrics"))), series) {
			t.Errorf("the metrics lack %s", series)
		}
	}
}
