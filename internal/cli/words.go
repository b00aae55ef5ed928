package cli

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
)

// counted reads like "1 record" or "1,200 records".
func counted[N int | int32 | int64](n N, noun string) string {
	return humanize.Comma(int64(n)) + " " + english.PluralWord(int(min(n, 2)), noun, "")
}

func sized(bytes int64) string { return humanize.IBytes(uint64(bytes)) }

func joined(ids []int32) string {
	texts := make([]string, len(ids))
	for i, id := range ids {
		texts[i] = strconv.Itoa(int(id))
	}
	return strings.Join(texts, ",")
}

// ifKnown is a cell for a number that is negative if there is none.
func ifKnown[N int32 | int64](n N) string {
	if n < 0 {
		return ""
	}
	return fmt.Sprint(n)
}

func timeOf(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000Z07:00") }
