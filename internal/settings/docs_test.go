package settings

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "rewrite the tables in docs/reference/settings.md")

const page = "../../docs/reference/settings.md"

var typeNames = map[Type]string{boolean: "boolean", text: "string", integer: "int", long: "long",
	double: "double", list: "list", password: "secret"}

func TestTheSettingsPageMatchesTheTables(t *testing.T) {
	old, err := os.ReadFile(page)
	if err != nil {
		t.Fatal(err)
	}
	current := strings.ReplaceAll(string(old), "\r\n", "\n")
	want := current
	for name, table := range map[string]string{
		"broker":       render(nodeSettings, true, "Changes at run time", atRunTime),
		"broker-inert": render(nodeSettings, false, "Changes at run time", atRunTime),
		"topic":        render(topicSettings, true, "Broker's default", brokerNames),
		"topic-inert":  render(topicSettings, false, "Broker's default", brokerNames),
	} {
		start := "<!-- generated: " + name + " -->\n"
		section := regexp.MustCompile(start + `(\|.*\n)*`)
		if !section.MatchString(want) {
			t.Fatalf("%s lacks the line %q", page, start)
		}
		want = section.ReplaceAllLiteralString(want, start+table)
	}
	if *update {
		if err := os.WriteFile(page, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	} else if want != current {
		t.Error("docs/reference/settings.md is out of date: run go test ./internal/settings -update")
	}
}

func render(table []*setting, withEffect bool, heading string, column func(*setting) string) string {
	var out strings.Builder
	last := map[bool]string{true: "Meaning", false: "Why"}[withEffect]
	fmt.Fprintf(&out, "| Name | Values | Default | %s | %s |\n|---|---|---|---|---|\n", heading, last)
	for _, s := range sortedByName(table) {
		if s.hasEffect() != withEffect {
			continue
		}
		allowed, preset := strings.TrimSuffix(typeNames[s.kind]+": "+cmp.Or(s.allowNew.text, s.allow.text), ": "), s.preset
		if len(s.inherits) > 1 {
			c, _ := layers{}.inherited(s)
			preset = c.text
		}
		if preset == never {
			preset = "2⁶³-1"
		}
		fmt.Fprintf(&out, "| `%s` | %s | %s | %s | %s |\n", s.name, allowed, preset, column(s), s.doc)
	}
	return out.String()
}

func atRunTime(s *setting) string { return map[bool]string{true: "yes", false: "no"}[s.dynamic] }

func brokerNames(s *setting) string {
	var names []string
	for _, parent := range s.inherits {
		names = append(names, "`"+parent.name+"`")
	}
	return strings.Join(names, ", ")
}
