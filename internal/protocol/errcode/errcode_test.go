package errcode

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/twmb/franz-go/pkg/kerr"
)

func TestTheOutermostCodeIsSent(t *testing.T) {
	inner := Errorf(kerr.CorruptMessage, "reading: %w", io.EOF)
	outer := fmt.Errorf("appending: %w", Errorf(kerr.KafkaStorageError, "%w", inner))
	for err, want := range map[error]int16{nil: 0, io.EOF: -1, kerr.InvalidRecord: 87, inner: 2, outer: 56} {
		if got := Of(err); got != want {
			t.Errorf("Of(%v) = %d, want %d", err, got, want)
		}
	}
	if !errors.Is(outer, io.EOF) || *Message(outer) != "appending: reading: EOF" || Message(nil) != nil {
		t.Errorf("the cause is lost in %q", outer)
	}
}

func TestALongMessageIsCutBetweenCharacters(t *testing.T) {
	got := *Message(errors.New(strings.Repeat("€", 20_000)))
	if len(got) > maxMessageBytes+3 || !utf8.ValidString(got) {
		t.Errorf("got %d bytes, valid UTF-8: %t", len(got), utf8.ValidString(got))
	}
}
