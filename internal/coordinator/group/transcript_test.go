package group

import (
	"testing"

	"github.com/pawlmq/pawl/internal/testkit/transcript"
)

func TestTranscripts(t *testing.T) {
	transcript.Run(t, func(t *testing.T) transcript.Machine {
		s := newScript()
		return func(command string) []string {
			answers := s.run(command)
			if err := s.check(); err != nil {
				t.Fatalf("after %q: %v", command, err)
			}
			return answers
		}
	})
}
