package workload

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/broker/brokertest"
)

const (
	testTopic  = "test"
	laterTests = 11
)

// A testCluster starts nodes with testTopic on them.
type testCluster func(t *standInTest, nodes int) (addrs []string)

var testClusters = map[string]testCluster{
	"brokertest": func(t *standInTest, nodes int) []string {
		c := brokertest.Start(t, brokertest.Nodes(nodes))
		c.CreateTopic(testTopic, 1)
		return c.Addrs()
	},
	"kfake": func(t *standInTest, nodes int) []string {
		c, err := kfake.NewCluster(kfake.NumBrokers(nodes), kfake.SeedTopics(1, testTopic))
		if err != nil {
			t.Fatalf("kfake: %v", err)
		}
		t.Cleanup(c.Close)
		return c.ListenAddrs()
	},
}

// standInTest is as much of a test as brokertest uses.
type standInTest struct {
	testing.TB
	cleanups []func()
}

func (*standInTest) Helper()                           {}
func (*standInTest) Failed() bool                      { return false }
func (*standInTest) Context() context.Context          { return context.Background() }
func (*standInTest) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }
func (t *standInTest) Cleanup(f func())                { t.cleanups = append(t.cleanups, f) }

// testStart times what a test pays for a cluster of j.Size nodes: the first test of
// a process, and the median of those that follow.
func testStart(j Job) (Figures, error) {
	start, ok := testClusters[j.Contender]
	if !ok {
		return nil, j.unknownContender()
	}
	var starts, wholes []float64
	for range 1 + max(int(laterTests*j.Scale), 1) {
		t, began := new(standInTest), time.Now()
		addrs := start(t, j.Size)
		starts = append(starts, time.Since(began).Seconds()*1e3)
		err := passOneRecord(addrs)
		for _, cleanup := range slices.Backward(t.cleanups) {
			cleanup()
		}
		if err != nil {
			return nil, err
		}
		wholes = append(wholes, time.Since(began).Seconds()*1e3)
	}
	laterMedian := func(ms []float64) float64 { return slices.Sorted(slices.Values(ms[1:]))[(len(ms)-1)/2] }
	return Figures{"first_start_ms": starts[0], "start_ms": laterMedian(starts), "test_ms": laterMedian(wholes)}, nil
}

func passOneRecord(addrs []string) error {
	client, err := kgo.NewClient(kgo.SeedBrokers(addrs...), kgo.ConsumeTopics(testTopic),
		kgo.DefaultProduceTopic(testTopic), kgo.DisableClientMetrics())
	if err != nil {
		return err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	if err := client.ProduceSync(ctx, kgo.StringRecord("hello")).FirstErr(); err != nil {
		return err
	}
	fetches := client.PollFetches(ctx)
	if records := fetches.Records(); len(records) != 1 || string(records[0].Value) != "hello" {
		return errors.Join(fetches.Err(), errors.New("the record did not come back"))
	}
	return nil
}
