package cli

import (
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/spf13/cobra"
	"github.com/twmb/franz-go/pkg/kgo"
)

func TestInputBecomesRecordsAsItsFlagsSay(t *testing.T) {
	t.Parallel()
	b := startBroker(t)
	for topic, c := range map[string]struct{ input, flags, want string }{
		"lines":      {"a\r\n\nb \x00\xff\nc", "", "=a;=;=b \x00\xff;=c;"},
		"nothing":    {"", "", ""},
		"key":        {"a\nb\n", "--key k -H x=1=2 -H y=", "k=a x:1=2 y:;k=b x:1=2 y:;"},
		"keys":       {"k\ta\tb\n\tc\n", `-K \t`, "k=a\tb;=c;"},
		"nul":        {"a\r\n\x00b", `--delimiter \0`, "=a\r\n;=b;"},
		"long-stop":  {"a-b--c--", "--delimiter=--", "=a-b;=c;"},
		"blank-keys": {"k:a\n\n \r\nk:b\n\n", "-K :", "k=a;k=b;"},
		"blank-key":  {" \t\n", `-K \t`, " =;"},
		"blank-json": {"\n{\"value\":\"a\"}\n\n", "--from-json", "=a;"},
		"cr":         {"a\rb\r", `--delimiter \r`, "=a;=b;"},
		"cr-json":    {"{\"value\":\"a\"}\r", `--from-json --delimiter \r`, "=a;"},
		"inner-cr":   {"a\rb\nc\rd", "", "=a\rb;=c\rd;"},
		"bom":        {"\ufeffk:a\n", "-K :", "k=a;"},
		"utf-16":     {"\xff\xfek\x00:\x00\xe9\x00\r\x00\n\x00", "-K :", "k=é;"},
		"kept-bom":   {"\ufeffa\n", `--delimiter \n`, "=\ufeffa;"},
		"whole":      {"a\r\nb\n", "--whole -z zstd", "=a\r\nb\n;"},
		"empty":      {"", "--whole", "=;"},
	} {
		s := b.shell
		s.stdin = iotest.OneByteReader(strings.NewReader(c.input))
		s.ok(append([]string{"produce", topic}, strings.Fields(c.flags)...)...)
		if got := b.ok("consume", topic, "--exit", "--format", "%k=%v%h{ %k:%v};"); got != c.want {
			t.Errorf("%s: got %q, want %q", topic, got, c.want)
		}
	}
}

func TestLinesThatEndInCRAloneAreRefused(t *testing.T) {
	t.Parallel()
	b := startBroker(t)
	for _, input := range []string{"k:a\rk:b\r", "k:a\rk:b", strings.Repeat("k:longer than a record\r", 300_000)} {
		for _, flags := range [][]string{nil, {"-K", ":"}, {"--from-json"}} {
			b.with(flags...).given(input).fails(exitFailed, "lines end in CR alone", "produce", "t")
		}
	}
	b.prints("", "consume", "t", "--exit")
}

func TestErrorsCountTheBlankLinesToo(t *testing.T) {
	t.Parallel()
	b := startBroker(t)
	b.given("k:a\n\n\nb\n").fails(exitFailed, "line 4: it has no", "produce", "t", "-K", ":")
	b.given("k:a;b").fails(exitFailed, "record 2: it has no", "produce", "t", "-K", ":", "--delimiter", ";")
	b.ok("topic", "create", "compacted", "--set", "cleanup.policy=compact")
	b.given("\n\n{}\n").fails(exitFailed, "begins with line 3", "produce", "compacted", "--from-json")
}

func TestJSONCarriesRecordsUnchanged(t *testing.T) {
	t.Parallel()
	b := startBroker(t)
	contents := []string{
		`"key":null,"value":"","headers":[]}`,
		`"key":"","value":null,"headers":[{"key":"h","value":null},{"key":"h","value":null,"valueBase64":"/w=="}]}`,
		`"key":null,"keyBase64":"gA==","value":"<é>\n","headers":[]}`,
	}
	b.given("{"+strings.Join(contents, "\n{")).prints(`{"bytes":6,"records":3,"topic":"a"}`, "produce", "a", "--from-json", "--json")
	b.given(b.ok("consume", "a", "--exit", "--json")).ok("produce", "b", "--from-json")
	b.given("k,").ok("produce", "b", "-K", ",", "--tombstones")
	contents = append(contents, `"key":"k","value":null,"headers":[]}`)
	lines := strings.Split(b.ok("consume", "b", "--exit", "--json"), "\n")
	for i, want := range contents {
		if !strings.HasSuffix(lines[i], want) {
			t.Errorf("record %d is %s, want %s", i, lines[i], want)
		}
	}
	b.given("{\n  \"value\": \"a\"\n}\n").fails(exitFailed, "put each record on one line", "produce", "b", "--from-json")
	for _, line := range []string{`{"name":"x"}`, "null", "{}{}", "text"} {
		b.given(line).fails(exitFailed, "line 1: it is not", "produce", "b", "--from-json")
	}
}

func TestARecordMayBeAsLargeAsItsTopicAllows(t *testing.T) {
	t.Parallel()
	b := startBroker(t)
	data := make([]byte, 3<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it never fails
	line := strings.ReplaceAll(string(data), "\n", "x") + "x\n"
	b.given("a\n"+line).fails(exitFailed, "line 2 is too large", "produce", "t")
	b.given(line[:1048588-10]).fails(exitFailed, "line 1 is too large", "produce", "t")
	b.ok("topic", "alter", "t", "--set", "max.message.bytes=4000000")
	b.given(line).prints("t: 1 record written", "produce", "t")
	if got := b.ok("consume", "t", "--exit"); got != "a\n"+line {
		t.Errorf("%d bytes came back", len(got))
	}
}

func TestAFailedProduceSaysHowFarItCame(t *testing.T) {
	t.Parallel()
	b := startBroker(t, "auto.create.topics.enable=false")
	b.fails(exitFailed, `there is no topic "t"`, "produce", "t")
	b.ok("topic", "create", "t", "--set", "cleanup.policy=compact")
	b.fails(exitFailed, "has no partition 1", "produce", "t", "-p", "1")
	b.given("a\n").fails(exitFailed, "has no key", "produce", "t")
	b.given("k:a\nk:b\nc\nk:d\n").fails(exitFailed,
		`line 3: it has no ":" to end its key; 2 records acknowledged`, "produce", "t", "-K", ":")
	broken := b.shell
	broken.stdin = io.MultiReader(strings.NewReader("e\nunfinish"), iotest.ErrReader(io.ErrNoProgress))
	broken.fails(exitFailed, "1 record acknowledged", "produce", "t", "-k", "k")
	b.prints("a\nb\ne", "consume", "t", "--exit")
}

func TestProduceEndsWhenItsBrokerDoesThoughItsInputIsOpen(t *testing.T) {
	t.Parallel()
	b := startBroker(t)
	cmd := new(cobra.Command)
	cmd.SetContext(t.Context())
	f := addClientFlags(cmd)
	must(t, cmd.ParseFlags(b.flags))
	s, err := f.connect(cmd)
	must(t, err)
	defer s.kafka.Close()
	client, err := s.newClient(kgo.DefaultProduceTopic("t"), kgo.AllowAutoTopicCreation())
	must(t, err)
	defer client.Close()
	must(t, client.ProduceSync(t.Context(), kgo.StringRecord("first")).FirstErr())

	b.cluster.Kill(1)
	open, typist := io.Pipe()
	defer func() { _ = typist.Close() }()
	s.timeout = 50 * time.Millisecond // only now, since connecting may take longer
	p := &producer{stdin: io.MultiReader(strings.NewReader("second\n"), open), batchBytes: minBatchBytes}
	if err := p.send(s, client); err == nil || !strings.Contains(err.Error(), "no record was acknowledged for 50ms") {
		t.Errorf("got %v", err)
	}
}

func TestKeysGoWhereOtherClientsSendThem(t *testing.T) {
	t.Parallel()
	b := startBroker(t, "num.partitions=7")
	b.given("alice:1\n").ok("produce", "t", "-K", ":")
	r, err := b.client().ProduceSync(t.Context(), &kgo.Record{Topic: "t", Key: []byte("alice")}).First()
	must(t, err)
	if r.Offset != 1 {
		t.Error("the key went to another partition")
	}
}
func TestAScheduledRecordIsDeliveredAndABadTimeIsExplained(t *testing.T) {
	t.Parallel()
	b := startBroker(t)
	b.ok("topic", "create", "t")
	b.given("later").ok("produce", "__scheduled.t", "-H", "deliver-after=50ms")
	b.prints("later", "consume", "t", "--count", "1")
	b.given("never").fails(exitFailed, "deliver-after", "produce", "__scheduled.t", "-H", "deliver-after=soon")
	b.given("now").fails(exitOK, "produce to __scheduled.t", "produce", "t", "-H", "deliver-after=1h")
}
