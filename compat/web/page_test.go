package web

import (
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/twmb/franz-go/pkg/kgo"
)

func TestNamesWithHTMLAreShownAsText(t *testing.T) {
	const (
		clientID = `<img src=x onerror="document.title='run'">`
		group    = `"><script>document.title='run'</script><b>&amp;`
		secret   = "a record's value"
	)
	n := startNodes(t, 1)[0]
	n.createTopic("orders", 1)
	n.createTopic("__scheduled.orders", 1)
	n.produce(&kgo.Record{Topic: "orders", Value: []byte(secret)}, later("orders", secret, 90*time.Minute))
	patient := []kgo.Opt{kgo.ConsumeTopics("orders"), kgo.FetchMaxWait(5 * time.Minute), kgo.FetchMinBytes(2000)}
	for _, name := range []string{group, strings.Repeat("long", 250)} {
		reader := n.client("reader", kgo.ConsumeTopics("orders"), kgo.ConsumerGroup(name))
		if err := reader.CommitRecords(t.Context(), reader.PollFetches(t.Context()).Records()...); err != nil {
			t.Fatal(err)
		}
		reader.Close()
		n.client(clientID+name[:len(group)], patient...)
	}
	n.produce(&kgo.Record{Topic: "orders"}, &kgo.Record{Topic: "orders"})

	b := open(t, n)
	b.await("#waiting", "Fetch "+clientID+group+" orders partition 0")
	b.await("#waiting", "of 2,000 bytes")
	b.await("#groups", group+" empty 0 2")
	b.await("#offsets", "Offsets "+group)
	b.await("#offsets tbody", "orders 0 1 3 2")
	b.await("#scheduled tbody", "orders 0 0")
	b.await("#pending", "Scheduled 1 ")
	b.await("#produced", "B/s")
	b.holds(`document.querySelector("#wheel .level-3 .slots").getTotalLength() > 0`) // the fetches' deadlines

	b.typeInto("#groups input", "<b>none")
	b.await("#groups", "Nothing here contains “<b>none”")
	b.holds(`document.querySelector("main :is(img, script, b)") === null && document.title === "Pawl · node 1"`)
	b.holds(`!document.body.textContent.includes("` + secret + `")`)
	b.do(chromedp.EmulateViewport(360, 740))
	b.holds(`document.documentElement.scrollWidth === 360`)
}

func TestTenThousandPartitionsArePagedByTheNode(t *testing.T) {
	n := startNodes(t, 1)[0]
	n.createTopic("huge", 9_990)
	n.createTopic("small", 10)
	b := open(t, n)
	b.await("#health", "10,000 in 2 topics")
	b.await("#partitions footer", "1–8 of 10,000")

	b.click("#partitions footer button:last-child")
	b.await("#partitions tbody tr", "huge 8 ")
	b.click(`#topics button[value="small"]`)
	b.await("#partitions footer", "1–8 of 10 ")
	b.await("#topics button[aria-pressed=true]", "small")
	b.holds(`document.activeElement.value === "small"`) // a refresh leaves the focus alone
	b.typeInto("#topics input", "HUG")
	b.await("#partitions footer", "1–8 of 9,990")
	b.click("#troubled")
	b.await("#partitions", "None is in trouble")

	b.holds(`document.querySelectorAll("*").length < 1000`)
	b.holds(`Math.max(...performance.getEntriesByType("resource").map((r) => r.name.includes("/api/") ? r.decodedBodySize : 0)) < 10_000`)
}

func TestAnEmptyPageRestsWhenUnwatchedAndOutlivesItsNode(t *testing.T) {
	n := startNodes(t, 1)[0]
	b := open(t, n)
	for section, text := range map[string]string{
		"#waiting": "Nothing is waiting", "#scheduled": "Nothing is scheduled", "#topics": "No topics yet",
		"#partitions": "No partitions", "#groups": "No groups", "#offsets": "No offsets", "#nodes": n.kafka + " live",
	} {
		b.await(section, text)
	}
	background := func(theme string) string {
		b.setTheme(theme)
		return run(b, chromedp.Evaluate[string](`getComputedStyle(document.body).backgroundColor`))
	}
	if light := background("light"); light == background("dark") {
		t.Errorf("both themes have the background %s", light)
	}

	b.click("#pause")
	b.await("#status", "Paused")
	b.awaitSilence()
	b.holds(`document.getAnimations().length === 0`)
	b.click("#pause")
	b.await("#status", "Live")

	b.expectNodeToGo()
	n.process.Kill()
	b.await("#status", "Disconnected")
	b.await("#notice", "The node does not answer. What is shown is from")
	n.launch()
	b.await("#status", "Live")
	b.holds(`document.querySelector("#notice").hidden`)
}

func TestWithTwoNodesOfThreeDeadThePageSaysSo(t *testing.T) {
	nodes := startNodes(t, 3)
	nodes[0].createTopic("orders", 3)
	b := open(t, nodes[0])
	b.await("#health", "all in sync")
	b.await("#identity", "feature level 2")
	b.holds(`document.querySelector("#notice").hidden`)

	nodes[1].process.Kill()
	nodes[2].process.Kill()
	b.await("#status", "No quorum")
	b.await("#notice", "cannot confirm its metadata with a quorum")
	b.await("#nodes", nodes[1].kafka+" no answer")
	b.await("#nodes", nodes[2].kafka+" no answer")
	b.await("#health", "2 offline")
	b.await("#partitions", "below minimum")

	nodes[1].launch()
	nodes[2].launch()
	b.await("#status", "Live")
	b.await("#health", "all in sync")
}

// awaitSilence waits until the page has let two of its periods pass without a request.
func (b *tab) awaitSilence() {
	b.t.Helper()
	for began, before := time.Now(), -1; len(b.asked()) != before; time.Sleep(2 * time.Second) {
		before = len(b.asked())
		if time.Since(began) > patience {
			b.t.Fatal("the page keeps asking")
		}
	}
}
