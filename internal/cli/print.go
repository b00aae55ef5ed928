package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"golang.org/x/term"
)

// errReaderLeft ends a command quietly, as when its output is piped into head.
var errReaderLeft = errors.New("the output was closed")

// A printer writes a command's results, for people or as JSON.
type printer struct {
	w    io.Writer
	json bool
}

// write sends b as it is.
func (p printer) write(b []byte) error {
	_, err := p.w.Write(b)
	switch {
	case err == nil:
		return nil
	case isClosedPipe(err):
		return errReaderLeft
	}
	return fmt.Errorf("writing the output: %w", err)
}

// result prints value under --json, and otherwise what describe puts on the page.
func (p printer) result(value any, describe func(*page)) error {
	if p.json {
		return p.write(jsonLine(value))
	}
	var text page
	describe(&text)
	return p.write(text.bytes())
}

// A page is text for people. It escapes all that is put on it.
type page struct {
	text    bytes.Buffer
	columns *tabwriter.Writer // the table being written, if any
}

// line ends any table, and adds a line.
func (p *page) line(format string, args ...any) {
	p.bytes()
	p.text.WriteString(escape(fmt.Sprintf(format, args...)) + "\n")
}

// row adds a row to a table. An empty cell is shown as a dash.
func (p *page) row(cells ...any) {
	if p.columns == nil {
		p.columns = tabwriter.NewWriter(&p.text, 0, 0, 2, ' ', 0)
	}
	texts := make([]string, len(cells))
	for i, cell := range cells {
		if texts[i] = escape(fmt.Sprint(cell)); texts[i] == "" {
			texts[i] = "-"
		}
	}
	fmt.Fprintln(p.columns, strings.Join(texts, "\t"))
}

func (p *page) bytes() []byte {
	if p.columns != nil {
		_ = p.columns.Flush() // into memory
		p.columns = nil
	}
	return p.text.Bytes()
}

// unsafeToShow reports whether a terminal might act on r, rather than draw it.
func unsafeToShow(r rune) bool {
	return unicode.IsControl(r) || r > unicode.MaxLatin1 && unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

// escape spells out, as Go would, whatever in s is not plain text.
func escape(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, unsafeToShow) {
		return s
	}
	var out strings.Builder
	for s != "" {
		r, size := utf8.DecodeRuneInString(s)
		if unsafeToShow(r) || r == utf8.RuneError && size == 1 {
			out.WriteString(strings.Trim(strconv.QuoteToASCII(s[:size]), `"`))
		} else {
			out.WriteString(s[:size])
		}
		s = s[size:]
	}
	return out.String()
}

// jsonLine encodes value on one line that is safe to show.
func jsonLine(value any) []byte {
	var encoded bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		panic(err) // only a type that JSON cannot hold fails
	}
	text := bytes.TrimSuffix(encoded.Bytes(), []byte("\n"))
	// The encoder has escaped the controls below a space, and most text has nothing above a tilde.
	if !slices.ContainsFunc(text, func(b byte) bool { return b > '~' }) || !bytes.ContainsFunc(text, unsafeToShow) {
		return encoded.Bytes()
	}
	var line []byte
	for _, r := range string(text) {
		if unsafeToShow(r) {
			line = fmt.Appendf(line, `\u%04x`, r)
		} else {
			line = utf8.AppendRune(line, r)
		}
	}
	return append(line, '\n')
}

// isTerminal reports whether a person is at the other end of the stream.
func isTerminal(stream any) bool {
	if known, ok := stream.(interface{ IsTerminal() bool }); ok {
		return known.IsTerminal()
	}
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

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

// ifKnown formats a table cell, which is empty for a negative number.
func ifKnown[N int32 | int64](n N) string {
	if n < 0 {
		return ""
	}
	return fmt.Sprint(n)
}

func timeOf(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000Z07:00") }
