package api

import (
	"flag"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kmsg"
)

var update = flag.Bool("update", false, "rewrite the table in docs/reference/requests.md")

func TestTheRequestsPageMatchesTheTable(t *testing.T) {
	const page, start = "../../../docs/reference/requests.md", "<!-- generated: requests -->\n"
	table := start + "| Key | Request | Versions | Largest request | Who may send it |\n|---|---|---|---|---|\n"
	for _, r := range typeByKey {
		if r.dispatcher.serve == nil {
			continue
		}
		size := fmt.Sprintf("%d KiB", r.maxBytes/kib)
		if r.maxBytes == anySize {
			size = "`socket.request.max.bytes`"
		} else if r.maxBytes%mib == 0 {
			size = fmt.Sprintf("%d MiB", r.maxBytes/mib)
		}
		table += fmt.Sprintf("| %d | %s | %d to %d | %s | %s |\n", r.key, r.name, r.minVersion, r.maxVersion, size, r.rights.who)
	}
	content, err := os.ReadFile(page)
	current := strings.ReplaceAll(string(content), "\r\n", "\n")
	if err != nil || !strings.Contains(current, start) {
		t.Fatalf("%s lacks the line %q: %v", page, start, err)
	}
	want := regexp.MustCompile(start+`(\|.*\n)*`).ReplaceAllLiteralString(current, table)
	if *update {
		if err := os.WriteFile(page, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	} else if want != current {
		t.Error("docs/reference/requests.md is out of date: run go test ./internal/protocol/api -run Page -update")
	}
}

func TestEveryRequestTypeHasOneRowWithRightsThatAreEnforced(t *testing.T) {
	seen := map[kmsg.Key]bool{}
	for _, r := range requestTypes {
		switch name := RequestName(r.key.Int16()); {
		case seen[r.key]:
			t.Errorf("%s has two rows", name)
		case r.rights.who == "":
			t.Errorf("%s does not say who may send it", name)
		case r.rights.screen != nil && !r.dispatcher.appliesScreen:
			t.Errorf("%s is hand-coded, so nothing would apply its rights", name)
		}
		seen[r.key] = true
	}
}

func TestRequestsGoByKafkasNames(t *testing.T) {
	for key, want := range map[kmsg.Key]string{
		kmsg.InitProducerID: "InitProducerId", kmsg.SASLHandshake: "SaslHandshake", kmsg.CreateACLs: "CreateAcls",
		kmsg.AlterUserSCRAMCredentials: "AlterUserScramCredentials", kmsg.AlterPartitionAssignments: "AlterPartitionReassignments",
	} {
		if got := RequestName(key.Int16()); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
