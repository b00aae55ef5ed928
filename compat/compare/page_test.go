package compare

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	differencesPage = "../../docs/reference/differences-from-kafka.md"
	requestsPage    = "../../docs/reference/requests.md"
)

var update = flag.Bool("update", false, "rewrite the table of Kafka's versions")

// tableRows returns a page, and the rows of the first table under a heading.
func tableRows(t *testing.T, pagePath, heading string) (page string, rows []string) {
	t.Helper()
	content, err := os.ReadFile(pagePath)
	if err != nil {
		t.Fatal(err)
	}
	_, section, _ := strings.Cut(string(content), "\n"+heading+"\n")
	_, table, found := strings.Cut(section, "---|\n")
	if !found {
		t.Fatalf("%s has no table under %q", pagePath, heading)
	}
	table, _, _ = strings.Cut(table, "\n\n")
	return string(content), strings.Split(strings.TrimSpace(table), "\n")
}

func TestThePageGivesAReasonForEachAllowanceAndNoOther(t *testing.T) {
	var listed, allowed []string
	_, rows := tableRows(t, differencesPage, "## Differences in answers")
	for _, row := range rows {
		cells := strings.Split(strings.Trim(row, "| "), " | ")
		if len(cells) != 4 || slices.Contains(cells, "") {
			t.Errorf("a row lacks its name, Kafka's answer, Pawl's or the reason: %s", row)
		}
		listed = append(listed, cells[0])
	}
	for _, allowance := range allowances {
		allowed = append(allowed, allowance.name)
	}
	if !slices.Equal(listed, allowed) {
		t.Errorf("the page lists %q, and the code allows %q", listed, allowed)
	}
}

func testPageListsVersions(t *testing.T, options Options) {
	speaks := func(addr string) map[kmsg.Key]versionRange {
		p := &peer{name: addr, addr: addr}
		defer p.hangUp()
		versions, err := advertised(p)
		if err != nil {
			t.Fatal(err)
		}
		return versions
	}
	kafka, pawl := speaks(options.KafkaAddr), speaks(options.PawlAddr)
	kafka[kmsg.Produce] = versionRange{oldestKafkaProduce, kafka[kmsg.Produce].max}
	_, listed := tableRows(t, requestsPage, "## Requests and versions")
	if len(listed) != len(pawl) {
		t.Errorf("%s lists %d requests, and Pawl advertises %d", requestsPage, len(listed), len(pawl))
	}
	var want []string
	for _, row := range listed {
		var (
			key      kmsg.Key
			name     string
			versions versionRange
		)
		_, err := fmt.Sscanf(row, "| %d | %s | %d to %d |", &key, &name, &versions.min, &versions.max)
		if err != nil || versions != pawl[key] {
			t.Errorf("Pawl advertises %v, but the page says %q (%v)", pawl[key], row, err)
		}
		compared := "no"
		if slices.ContainsFunc(slices.Concat(kinds, groupKinds, txnKinds), func(k *kind) bool { return k.key == key }) {
			compared = "yes"
		}
		if kafka[key] != versions || compared == "no" {
			want = append(want, fmt.Sprintf("| %s | %d to %d | %s |", name, kafka[key].min, kafka[key].max, compared))
		}
	}
	page, rows := tableRows(t, requestsPage, "## Beside Kafka 4.4")
	switch {
	case *update:
		page = strings.Replace(page, strings.Join(rows, "\n"), strings.Join(want, "\n"), 1)
		if err := os.WriteFile(requestsPage, []byte(page), 0o600); err != nil {
			t.Fatal(err)
		}
	case !slices.Equal(rows, want):
		t.Errorf("%s is out of date: run this test with -update. The brokers say:\n%s", requestsPage, strings.Join(want, "\n"))
	}
}
