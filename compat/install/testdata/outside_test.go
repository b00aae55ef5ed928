// This is the whole of another module, which install_test.go makes.
package outside

import (
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/broker/brokertest"
	"github.com/pawlmq/pawl/purgatory"
	"github.com/pawlmq/pawl/wheel"
)

func TestWheelAndPurgatory(t *testing.T) {
	w := wheel.New()
	defer w.Close()
	p := purgatory.New[string](w)
	defer p.Close()

	var changed atomic.Bool
	if err := p.Wait(t.Context(), time.Millisecond, changed.Load, "prices"); !errors.Is(err, purgatory.ErrExpired) {
		t.Errorf("with no change: %v", err)
	}
	w.AfterFunc(time.Millisecond, func() {
		changed.Store(true)
		p.Notify("prices")
	})
	if err := p.Wait(t.Context(), time.Minute, changed.Load, "prices"); err != nil {
		t.Errorf("with a change: %v", err)
	}
}

func TestBrokertest(t *testing.T) {
	c := brokertest.Start(t, brokertest.Nodes(3))
	c.CreateTopic("greetings", 1)
	client, err := kgo.NewClient(kgo.SeedBrokers(c.Addrs()...), kgo.ConsumeTopics("greetings"))
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()

	if err := client.ProduceSync(t.Context(), &kgo.Record{Topic: "greetings", Value: []byte("hello")}).FirstErr(); err != nil {
		t.Fatal(err)
	}
	if got := client.PollFetches(t.Context()).Records(); len(got) != 1 || string(got[0].Value) != "hello" {
		t.Errorf("got %v", got)
	}
}
