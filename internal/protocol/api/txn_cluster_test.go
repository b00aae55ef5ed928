package api_test

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
	"github.com/pawlmq/pawl/internal/testkit/testbed"
)

func TestATransactionSpansNodesAndOutlivesItsCoordinator(t *testing.T) {
	for _, version2 := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			c := nodetest.StartCluster(t, 3, "transaction.state.log.num.partitions=1")
			c.Client(1).Do(&kmsg.FindCoordinatorRequest{Version: 3, CoordinatorKey: "id", CoordinatorType: 1})
			coordinator := c.Leader(meta.TransactionsTopic, 0)
			others := c.Followers(meta.TransactionsTopic, 0)
			topics := []string{"here", "there"}
			c.CreateTopicOn("here", []int32{coordinator, others[0], others[1]})
			c.CreateTopicOn("there", []int32{others[1], others[0], coordinator})
			p := c.Client(coordinator).Producer("id", version2)
			expect := func(what string, code int16, want error) {
				t.Helper()
				if got := kerr.ErrorForCode(code); fmt.Sprint(got) != fmt.Sprint(want) {
					t.Fatalf("%s, with version 2 %v: got %v, want %v", what, version2, got, want)
				}
			}
			write := func(value string) {
				for _, topic := range topics {
					p.Client = c.AtLeader(meta.TransactionsTopic, 0)
					if !version2 {
						expect("adding", p.Add(topic, 0), nil)
					}
					p.Client = c.AtLeader(topic, 0)
					expect("writing", p.Produce(topic, 0, value), nil)
				}
				p.Client = c.AtLeader(meta.TransactionsTopic, 0)
			}
			write("aborted")
			expect("aborting", p.End(false), nil)

			p.Client = c.AtLeader("there", 0)
			if !version2 {
				expect("a write that was not added", p.Produce("there", 0, "x"), kerr.TransactionAbortable)
			}
			write("committed")
			// The decision is replicated, but its marker cannot reach the other leader.
			c.Cut(coordinator, others[1], testbed.Reset)
			p.Client.Send(p.EndRequest(true))
			synctest.Wait()
			if _, open := c.AtLeader("there", 0).ReadCommitted("there", 0); !open {
				t.Fatal("the marker got through")
			}
			c.Kill(coordinator)
			for _, topic := range topics {
				c.Await("the commit", func() bool {
					values, open := c.Client(c.Leader(topic, 0, coordinator)).ReadCommitted(topic, 0)
					return !open && slices.Equal(values, []string{"committed"})
				})
			}
		})
	}
}
