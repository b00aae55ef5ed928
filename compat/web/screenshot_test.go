package web

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

var (
	retake      = flag.Bool("retake", false, "write docs/live-view.png")
	screenshots = flag.String("screenshots", "", "write the page, in both themes and at two widths, to this `directory`")
)

func TestScreenshots(t *testing.T) {
	if !*retake && *screenshots == "" {
		t.Skip("it runs with -retake or -screenshots")
	}
	nodes := startNodes(t, 3, "--set", "offsets.topic.num.partitions=1")
	n := busyShop(t, nodes)
	b := open(t, n)
	time.Sleep(25 * time.Second) // for the graphs
	b.await("#waiting", "JoinGroup")
	b.await("#status", "Live")

	save := func(path, theme string, width, height int64, shot chromedp.Action[[]byte]) {
		b.setTheme(theme)
		b.do(chromedp.EmulateViewport(width, height))
		if err := os.WriteFile(path, run(b, shot), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if *retake {
		save("../../docs/live-view.png", "dark", 1280, 1174, chromedp.CaptureScreenshot())
	}
	if *screenshots != "" {
		for _, theme := range []string{"light", "dark"} {
			for _, width := range []int64{1280, 390} {
				save(filepath.Join(*screenshots, fmt.Sprintf("%s-%d.png", theme, width)), theme, width, 800, chromedp.FullScreenshot(100))
			}
		}
	}
}

// busyShop runs a workload that fills every part of the page, and returns the node
// that coordinates its groups.
func busyShop(t *testing.T, nodes []*node) *node {
	n, random := nodes[0], rand.New(rand.NewPCG(1, 2))
	for topic, partitions := range map[string]int32{"orders": 6, "payments": 3, "page-views": 12, "reminders": 3, "refunds": 3} {
		n.createTopic(topic, partitions)
	}
	n.createTopic("__scheduled.reminders", 3)
	var reminders []*kgo.Record
	for i := range 900 {
		reminder := later("reminders", "due", time.Duration(20*math.Pow(1e4, random.Float64()))*time.Second)
		reminder.Key = fmt.Append(nil, i)
		reminders = append(reminders, reminder)
	}
	n.produce(reminders...)

	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	ctx := t.Context()
	consume := func(id, group, topic string, rest time.Duration, options ...kgo.Opt) {
		session := kgo.SessionTimeout(time.Duration(10+random.IntN(110)) * time.Second)
		client := n.client(id, append(options, session, kgo.ConsumerGroup(group),
			kgo.ConsumeTopics(topic), kgo.AutoCommitInterval(time.Second))...)
		running.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(rest) {
				client.PollRecords(ctx, 200)
			}
		})
	}
	for i := range 6 {
		consume(fmt.Sprint("billing-", i+1), "billing", "orders", 0)
		consume(fmt.Sprint("search-", i+1), "search-index", "page-views", 0)
	}
	consume("warehouse-1", "warehouse", "orders", time.Second)
	consume("mailer-1", "mailer", "reminders", 0)
	consume("archiver", "archive", "payments", 0, kgo.FetchMinBytes(1<<20), kgo.FetchMaxWait(time.Minute))
	consume("refund-desk", "refunds", "refunds", 0, kgo.FetchMaxWait(45*time.Second))

	// A member that heartbeats seldom holds up its group's rebalance.
	seldom := []kgo.Opt{kgo.HeartbeatInterval(2 * time.Minute),
		kgo.RebalanceTimeout(100 * time.Second), kgo.SessionTimeout(5 * time.Minute),
		kgo.ConsumerGroup("fraud-check"), kgo.ConsumeTopics("payments")}
	n.client("fraud-1", seldom...)
	time.Sleep(3 * time.Second)
	n.client("fraud-2", seldom...)

	producer := n.client("storefront", kgo.ProducerBatchCompression(kgo.NoCompression()))
	running.Go(func() {
		for step := 0.0; ctx.Err() == nil; step++ {
			for i := range int(60 + 25*math.Sin(step/14) + 12*math.Sin(step/5)) {
				topic := []string{"orders", "page-views", "orders", "page-views", "page-views", "payments"}[i%6]
				producer.Produce(ctx, &kgo.Record{Topic: topic, Key: fmt.Append(nil, step, i), Value: make([]byte, 600)}, nil)
			}
			time.Sleep(100 * time.Millisecond)
		}
	})

	found, err := (&kmsg.FindCoordinatorRequest{CoordinatorKey: "billing"}).RequestWith(ctx, producer)
	if err != nil || found.ErrorCode != 0 {
		t.Fatalf("finding the coordinator: %v, %+v", err, found)
	}
	return nodes[found.NodeID-1]
}
