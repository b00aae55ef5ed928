package compare

import (
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kmsg"
)

const pagePath = "../../docs/compatibility.md"

var update = flag.Bool("update", false, "rewrite the page's table of requests and versions")

// tableRows returns the page, and the rows of the first table under a heading.
func tableRows(t *testing.T, heading string) (page string, rows []string) {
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
	return string(content), strings.Split(table, "\n")
}

func TestThePageGivesAReasonForEachAllowanceAndNoOther(t *testing.T) {
	var listed, allowed []string
	_, rows := tableRows(t, "## Differences in answers")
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
	var want []string
	for _, key := range slices.Sorted(maps.Keys(pawl)) {
		compared := "no"
		if slices.ContainsFunc(slices.Concat(kinds, groupKinds, txnKinds), func(k *kind) bool { return k.key == key }) {
			compared = "yes"
		}
		want = append(want, fmt.Sprintf("| %d | %s | %d to %d | %d to %d | %s |",
			key, key.Name(), pawl[key].min, pawl[key].max, kafka[key].min, kafka[key].max, compared))
	}
	page, rows := tableRows(t, "## Requests and versions")
	switch {
	case *update:
		page = strings.Replace(page, strings.Join(rows, "\n"), strings.Join(want, "\n"), 1)
		if err := os.WriteFile(pagePath, []byte(page), 0o600); err != nil {
			t.Fatal(err)
		}
	case !slices.Equal(rows, want):
		t.Errorf("%s is out of date, which -update mends. The brokers say:\n%s", pagePath, strings.Join(want, "\n"))
	}
}
