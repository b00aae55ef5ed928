package broker_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
	"go.uber.org/goleak"

	"github.com/pawlmq/pawl/broker"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, cfg broker.Config) *broker.Broker {
	t.Helper()
	cfg.Listen = "127.0.0.1:0"
	b, err := broker.Start(t.Context(), cfg)
	must(t, err)
	t.Cleanup(func() { must(t, b.Close()) })
	return b
}

func TestRecordsOutlastTheBrokerOverSocketsAndDial(t *testing.T) {
	cfg := broker.Config{DataDir: t.TempDir()}
	var want []string
	for round := range 4 {
		b := start(t, cfg)
		opts := []kgo.Opt{
			kgo.SeedBrokers(b.Addr()), kgo.AllowAutoTopicCreation(), kgo.DefaultProduceTopic("t"), kgo.ConsumeTopics("t"),
			kgo.ProducerBatchCompression(kgo.NoCompression()),
		}
		if round%2 == 1 {
			opts = append(opts, kgo.Dialer(b.Dial))
		}
		client, err := kgo.NewClient(opts...)
		must(t, err)
		want = append(want, strings.Repeat(fmt.Sprint(round), 1+round*200_000))
		must(t, client.ProduceSync(t.Context(), kgo.StringRecord(want[round])).FirstErr())
		for read := 0; read < len(want); {
			fetches := client.PollFetches(t.Context())
			must(t, fetches.Err())
			for _, record := range fetches.Records() {
				if record.Offset != int64(read) || string(record.Value) != want[read] {
					t.Fatalf("record %d is %.20q at offset %d", read, record.Value, record.Offset)
				}
				read++
			}
		}
		client.Close()
		must(t, b.Close())
		if _, err := b.Dial(t.Context(), "tcp", b.Addr()); err == nil {
			t.Error("a closed broker was dialled")
		}
	}
}

func TestReadyzAnswersWhileTheBrokerRuns(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	b := start(t, broker.Config{DataDir: t.TempDir(), HTTP: l, Advertise: "kafka.example.com:1234"})
	resp, err := http.Get(fmt.Sprintf("http://%s/readyz", l.Addr()))
	must(t, err)
	body, err := io.ReadAll(resp.Body)
	must(t, err)
	must(t, resp.Body.Close())
	if resp.StatusCode != http.StatusOK || string(body) != "ready\n" || b.Addr() != "kafka.example.com:1234" {
		t.Errorf("got %s %q from a broker at %s", resp.Status, body, b.Addr())
	}
	must(t, b.Close())
	if _, err := l.Accept(); err == nil {
		t.Error("the HTTP port is still open")
	}
}

func TestAStartThatFailsSaysWhyInOneLine(t *testing.T) {
	taken, file := t.TempDir(), filepath.Join(t.TempDir(), "file")
	running := start(t, broker.Config{DataDir: taken})
	must(t, os.WriteFile(file, nil, 0o600))
	for cause, change := range map[string]func(*broker.Config){
		"since another program does":    func(c *broker.Config) { c.Listen = running.Addr() },
		"is another Pawl running":       func(c *broker.Config) { c.DataDir = taken },
		"cannot use the data directory": func(c *broker.Config) { c.DataDir = filepath.Join(file, "data") },
		"no data directory":             func(c *broker.Config) { c.DataDir = "" },
		`"9092" is not host:port`:       func(c *broker.Config) { c.Listen = "9092" },
		"is not host:port":              func(c *broker.Config) { c.Advertise = "PLAINTEXT://host:9092" },
		"clients cannot connect":        func(c *broker.Config) { c.Advertise = "0.0.0.0:9092" },
		"num.partitions":                func(c *broker.Config) { c.Settings = map[string]string{"num.partitions": "many"} },
	} {
		cfg := broker.Config{DataDir: t.TempDir(), Listen: "127.0.0.1:0"}
		change(&cfg)
		if _, err := broker.Start(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), cause) ||
			strings.Contains(err.Error(), "\n") {
			t.Errorf("want one line with %q, got %v", cause, err)
		}
	}
}
