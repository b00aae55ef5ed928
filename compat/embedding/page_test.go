package embedding

import (
	"os"
	"strings"
	"testing"
)

func TestThePageShowsTheseVeryExamples(t *testing.T) {
	page, err := os.ReadFile("../../docs/guides/testing.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, file := range []string{"franz_test.go", "sarama_test.go", "kafkago_test.go"} {
		source, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		if _, example, _ := strings.Cut(string(source), "\n)\n\n"); example == "" || !strings.Contains(string(page), example) {
			t.Errorf("docs/guides/testing.md does not show the test in %s", file)
		}
	}
}
