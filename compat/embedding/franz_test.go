package embedding

import (
	"testing"
	"testing/synctest"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/broker/brokertest"
)

func TestFranzGo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := brokertest.Start(t, brokertest.Nodes(3), brokertest.NoSockets())
		c.CreateTopic("orders", 1)
		client, err := kgo.NewClient(kgo.SeedBrokers(c.Addrs()...), kgo.Dialer(c.Dial), kgo.ConsumeTopics("orders"))
		if err != nil {
			t.Fatal(err)
		}
		defer client.Close()

		c.Kill(c.Leader("orders", 0)) // the failover takes no real time
		fault := c.Inject(brokertest.Fault{Request: "Produce", Code: kerr.NotEnoughReplicas.Code, Times: 2})
		if err := client.ProduceSync(t.Context(), &kgo.Record{Topic: "orders", Value: []byte("tea")}).FirstErr(); err != nil {
			t.Fatal(err)
		}
		if records := client.PollFetches(t.Context()).Records(); len(records) != 1 || fault.Hits() != 2 {
			t.Errorf("%d records after %d refusals", len(records), fault.Hits())
		}
	})
}
