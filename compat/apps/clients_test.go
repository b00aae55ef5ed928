package apps

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// A feature is a column of the table in docs/reference/clients.md.
type feature string

const (
	groups       feature = "Groups"
	cooperative  feature = "Cooperative"
	static       feature = "Static members"
	transactions feature = "Transactions"
)

var features = []feature{groups, cooperative, static, transactions}

// A client is a library and its driver.
type client struct {
	name  string
	lacks []feature // what the library itself does not have
	// pinned is a file, and a pattern that finds the library's release in it.
	pinned [2]string
	// command turns the words of a command into a program.
	command func(words ...string) program
}

var clients = []client{
	{"kafka-clients", nil, [2]string{"java/pom.xml", `<kafka.version>(.+)<`}, java.with("pawlcompat.Driver").with},
	{"confluent-kafka", nil, [2]string{"python/requirements.txt", `confluent-kafka==(.+)`}, python.with("python/confluent_driver.py").with},
	{name: "kcat", command: kcatCommand},
	{"franz-go", nil, [2]string{"../go.mod", `/franz-go v(\S+)`}, golang.with("franz-go").with},
	{"sarama", nil, [2]string{"../go.mod", `/sarama v(\S+)`}, golang.with("sarama").with},
	{"kafka-go", []feature{cooperative, static, transactions}, [2]string{"../go.mod", `/kafka-go v(\S+)`}, golang.with("kafka-go").with},
	{"kafka-python", nil, [2]string{"python/requirements.txt", `kafka-python==(.+)`}, python.with("python/kafka_python_driver.py").with},
	{"kafkajs", []feature{cooperative, static}, [2]string{"node/package.json", `"kafkajs": "(.+)"`}, node.with("node/driver.js").with},
}

// kcatCommand needs no driver: the flags do it all, except for copy.
func kcatCommand(words ...string) program {
	command, addr, topic, option := words[0], words[1], words[2], words[3]
	p := kcat.with("-b", addr)
	switch {
	case option == "lz4":
		p = p.with("-z", "lz4")
	case option == "cooperative":
		p = p.with("-X", "partition.assignment.strategy=cooperative-sticky")
	case strings.HasPrefix(option, "static-"):
		p = p.with("-X", "group.instance.id="+option)
	}
	if command == "produce" {
		return p.with("-P", "-K", " ", "-t", topic)
	}
	return p.with("-X", "auto.offset.reset=earliest", "-u", "-f", `record %p %o %k %s\n`, "-G", topic, topic)
}

// forEachClient runs the scenario, on one broker, for all that have the feature.
func forEachClient(t *testing.T, f feature, scenario func(t *testing.T, c client, addr string)) {
	t.Parallel()
	addr := startBroker(t)
	tests := map[string]func(*testing.T){}
	for _, c := range clients {
		if !slices.Contains(c.lacks, f) {
			tests[c.name] = func(t *testing.T) { scenario(t, c, addr) }
		}
	}
	runTogether(t, tests)
}

func (c client) produce(p topic, option string, lines []string) {
	p.t.Helper()
	c.command("produce", p.addr, p.name, option).run(p.t, strings.Join(lines, ""))
}

func (c client) consume(p topic, option string) *app {
	p.t.Helper()
	return c.command("consume", p.addr, p.name, option).start(p.t, nil)
}

var (
	recordLine  = regexp.MustCompile(`(?m)^record (\d+) (\d+) (\S+) (.*)\n`)
	revokedLine = regexp.MustCompile(`(?m)^revoked (\d+)\n|incremental revoke of .*protocol\): (.*)\n`) // the second is kcat's
	number      = regexp.MustCompile(`\d+`)
)

func (a *app) number(digits string) int {
	a.t.Helper()
	n, err := strconv.Atoi(digits)
	if err != nil {
		a.t.Fatal(err)
	}
	return n
}

// records returns what a consumer has read, in the order that it did.
func (a *app) records() (records []record) {
	a.t.Helper()
	for _, match := range a.printed(recordLine) {
		records = append(records, record{int32(a.number(match[1])), int64(a.number(match[2])), match[3], match[4]})
	}
	return records
}

// revoked returns the partitions that a consumer has given up, sorted.
func (a *app) revoked() (partitions []int32) {
	a.t.Helper()
	for _, match := range a.printed(revokedLine) {
		for _, digits := range number.FindAllString(match[1]+match[2], -1) {
			partitions = append(partitions, int32(a.number(digits)))
		}
	}
	slices.Sort(partitions)
	return partitions
}

// awaitRead waits until the consumers have read the records, and then expects
// that between them they read each once, in order, and no other.
func awaitRead(t *testing.T, want []record, consumers ...*app) {
	t.Helper()
	var got []record
	await(t, func() error {
		got = nil
		for _, consumer := range consumers {
			last := map[int32]int64{}
			for _, r := range consumer.records() {
				if before, ok := last[r.partition]; ok && r.offset <= before {
					t.Fatalf("read %+v after offset %d", r, before)
				}
				got, last[r.partition] = append(got, r), r.offset
			}
		}
		if len(got) < len(want) {
			return fmt.Errorf("%d of %d records were read", len(got), len(want))
		}
		return nil
	})
	slices.SortFunc(got, byPosition)
	wantSame(t, "the records read", got, want)
}

func TestTheDocsListWhatIsTested(t *testing.T) {
	read := func(path string) string {
		content, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		return string(content)
	}
	table := "| Client | Release |"
	for _, f := range features {
		table += " " + string(f) + " |"
	}
	table += "\n|" + strings.Repeat("---|", 2+len(features)) + "\n"
	for _, c := range clients {
		release := "the system's"
		if file, pattern := c.pinned[0], c.pinned[1]; file != "" {
			match := regexp.MustCompile(pattern).FindStringSubmatch(read(file))
			if match == nil {
				t.Fatalf("%s does not pin %s", file, c.name)
			}
			release = match[1]
		}
		table += "| " + c.name + " | " + release + " |"
		for _, f := range features {
			if slices.Contains(c.lacks, f) {
				table += " not in the client |"
			} else {
				table += " passes |"
			}
		}
		table += "\n"
	}
	if !strings.Contains(read("../../docs/reference/clients.md"), table+"\n") {
		t.Errorf("docs/reference/clients.md should hold this table:\n%s", table)
	}
}
