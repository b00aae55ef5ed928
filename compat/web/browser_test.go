package web

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/pawlmq/pawl/compat/internal/process"
)

// A tab is the live page in a browser of its own.
type tab struct {
	t   *testing.T
	ctx context.Context

	mu         sync.Mutex
	requests   []string
	nodeGone   bool // so that failures to reach it are expected
	complaints []string
}

// open shows a node's page. The test fails if the page writes to the console, which a violation of its
// content security policy also does, or requests anything from another origin.
func open(t *testing.T, n *node) *tab {
	t.Helper()
	path, err := process.Find("chromium", "chromium")
	if err != nil {
		t.Fatal(err)
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.DisableGPU,
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("hide-scrollbars", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.Flag("no-sandbox", os.Geteuid() == 0))
	ctx, closeBrowser := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, closeTab := chromedp.NewContext(ctx)
	b, origin := &tab{t: t, ctx: ctx}, "http://"+n.http+"/"
	var reading sync.WaitGroup
	t.Cleanup(func() {
		closeTab()
		closeBrowser()
		reading.Wait()
		for _, complaint := range b.complaints {
			t.Errorf("the console says: %s", complaint)
		}
		for _, url := range b.asked() {
			if !strings.HasPrefix(url, origin) {
				t.Errorf("the page asked for %s", url)
			}
		}
	})
	if err := chromedp.Listen(ctx, b.noteRequest); err != nil {
		t.Fatalf("starting Chromium: %v", err)
	}
	console := chromedp.Console(ctx)
	reading.Go(func() {
		for message, err := range console {
			if err != nil {
				return
			}
			b.noteMessage(message)
		}
	})
	b.do(chromedp.EmulateViewport(1280, 800), chromedp.Navigate(origin))
	b.await("#status", "Live")
	if !slices.Contains(b.asked(), origin+"static/main.js") {
		t.Fatalf("the browser's requests are not seen: %v", b.asked())
	}
	return b
}

func (b *tab) noteRequest(event any) {
	if sent, ok := event.(*network.EventRequestWillBeSent); ok {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.requests = append(b.requests, sent.Request.URL)
	}
}

func (b *tab) noteMessage(message chromedp.ConsoleMessage) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.nodeGone || message.Source != "network" {
		b.complaints = append(b.complaints, message.String())
	}
}

func (b *tab) expectNodeToGo() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.nodeGone = true
}

func (b *tab) asked() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.requests)
}

func run[T any](b *tab, action chromedp.Action[T]) T {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	result, err := chromedp.Run(ctx, action)
	if err != nil {
		b.t.Fatal(err)
	}
	return result
}

func (b *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	run(b, chromedp.Steps(steps...))
}

func (b *tab) click(selector string) {
	b.t.Helper()
	b.do(chromedp.Click(chromedp.CSS(selector)))
}

func (b *tab) typeInto(selector, text string) {
	b.t.Helper()
	b.do(chromedp.SendKeys(chromedp.CSS(selector), text))
}

// await waits until an element shows a text, with any white space as one space.
func (b *tab) await(selector, text string) {
	b.t.Helper()
	for began := time.Now(); ; time.Sleep(50 * time.Millisecond) {
		shown := run(b, chromedp.Evaluate[string](fmt.Sprintf("document.querySelector(%q)?.innerText ?? ''", selector)))
		if strings.Contains(strings.Join(strings.Fields(shown), " "), text) {
			return
		}
		if time.Since(began) > patience {
			b.t.Fatalf("%s does not show %q, but:\n%s", selector, text, shown)
		}
	}
}

// holds fails the test unless a JavaScript expression is true.
func (b *tab) holds(expression string) {
	b.t.Helper()
	if !run(b, chromedp.Evaluate[bool](expression)) {
		b.t.Errorf("this is false: %s", expression)
	}
}

func (b *tab) setTheme(theme string) {
	b.t.Helper()
	features := []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: theme}}
	if _, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: features}); err != nil {
		b.t.Fatal(err)
	}
}
