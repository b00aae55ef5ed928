package cli

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// An input says how bytes become records.
type input struct {
	key, keySeparator, delimiter string
	headerPairs                  []string
	whole, fromJSON, tombstones  bool

	hasKey  bool
	headers []kgo.RecordHeader
}

func (in *input) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVarP(&in.key, "key", "k", "", "the `key` of every record")
	flags.StringVarP(&in.keySeparator, "key-separator", "K", "", "`text` that ends each line's key, such as : or \\t")
	flags.StringArrayVarP(&in.headerPairs, "header", "H", nil, "a header for every record, as `name=value`; may be repeated")
	flags.StringVar(&in.delimiter, "delimiter", "", "`text` that ends each record, such as \\0 (default: a line's end, LF or CRLF)")
	flags.BoolVar(&in.whole, "whole", false, "send all of the input, unchanged, as one record")
	flags.BoolVar(&in.fromJSON, "from-json", false, "take each key, value and headers from a line as \"pawl consume --json\" prints it")
	flags.BoolVar(&in.tombstones, "tombstones", false, "send an empty value as null, which deletes its key from a compacted topic")
	cmd.MarkFlagsMutuallyExclusive("key", "key-separator", "from-json")
	cmd.MarkFlagsMutuallyExclusive("whole", "delimiter")
	cmd.MarkFlagsMutuallyExclusive("whole", "from-json")
}

// check reads the flags' values.
func (in *input) check(cmd *cobra.Command) error {
	in.hasKey = cmd.Flags().Changed("key")
	for name, text := range map[string]*string{"key-separator": &in.keySeparator, "delimiter": &in.delimiter} {
		if cmd.Flags().Changed(name) && *text == "" {
			return Usagef("--%s is empty", name)
		}
		if *text == `\0` {
			*text = "\x00"
		} else if unquoted, err := strconv.Unquote(`"` + *text + `"`); err == nil {
			*text = unquoted
		}
	}
	for _, pair := range in.headerPairs {
		name, value, ok := strings.Cut(pair, "=")
		if !ok {
			return Usagef("--header takes name=value, not %q", pair)
		}
		in.headers = append(in.headers, kgo.RecordHeader{Key: name, Value: []byte(value)})
	}
	return nil
}

var (
	// errTooLong says that no delimiter was found within the largest size that a record may have.
	errTooLong = errors.New("too long")
	errLoneCR  = errors.New(`the input's lines end in CR alone, not in LF or CRLF: give --delimiter '\r', or --whole if it is one record`)
)

// byLines reports that the input is text with a record on each line.
func (in *input) byLines() bool { return in.delimiter == "" && !in.whole }

// name returns "line N" or "record N", for errors.
func (in *input) name(number int64) string {
	if in.byLines() {
		return fmt.Sprintf("line %d", number)
	}
	return fmt.Sprintf("record %d", number)
}

// withoutBOM drops a byte order mark, and turns the UTF-16 that one announces into UTF-8.
func withoutBOM(r io.Reader) io.Reader {
	buffered := bufio.NewReader(r)
	// The decoder waits for three bytes, which would hold back a short first line.
	first, err := buffered.Peek(1)
	switch {
	case err != nil: // Peek has consumed the error, and a terminal would not repeat an EOF
		return failedReader{err}
	case first[0] < 0xef: // every mark begins with a higher byte
		return buffered
	}
	return transform.NewReader(buffered, unicode.BOMOverride(transform.Nop))
}

type failedReader struct{ err error }

func (r failedReader) Read([]byte) (int, error) { return 0, r.err }

// each splits r into records, and passes them to send until it returns false. It numbers the lines or records
// from 1, counting blank lines too. With an error, it returns the number at which the error occurred.
func (in *input) each(r io.Reader, maxBytes int, send func(number int64, r *kgo.Record) bool) (number int64, err error) {
	if in.byLines() {
		r = withoutBOM(r)
	}
	const jsonGrowth = len(`\u0000`)
	if in.fromJSON {
		maxBytes *= jsonGrowth
	}
	scanner := bufio.NewScanner(r)
	scanner.Buffer(make([]byte, min(64<<10, maxBytes)), maxBytes)
	scanner.Split(in.split(maxBytes, scanner.Err))
	for number = 1; scanner.Scan(); number++ {
		if in.skips(scanner.Bytes()) {
			continue
		}
		record, err := in.record(append([]byte{}, scanner.Bytes()...))
		if err != nil || !send(number, record) {
			return number, err
		}
	}
	if errors.Is(scanner.Err(), bufio.ErrTooLong) {
		return number, errTooLong
	}
	return number, scanner.Err()
}

// skips reports whether text is a blank line that the input's format does not allow as a record.
func (in *input) skips(text []byte) bool {
	if in.whole || len(bytes.TrimSpace(text)) > 0 {
		return false
	}
	return in.fromJSON || in.keySeparator != "" && !bytes.Contains(text, []byte(in.keySeparator))
}

// split returns the Scanner's split function. Unlike bufio.ScanLines, it drops a record that a failed read has
// cut short.
func (in *input) split(maxBytes int, readErr func() error) bufio.SplitFunc {
	delimiter, searched, first := []byte(in.delimiter), 0, true
	if in.delimiter == "" {
		delimiter = []byte("\n")
	}
	return func(data []byte, atEOF bool) (int, []byte, error) {
		if i := bytes.Index(data[searched:], delimiter); i >= 0 && !in.whole {
			token, used := data[:searched+i], searched+i+len(delimiter)
			searched, first = 0, false
			if in.byLines() {
				token = bytes.TrimSuffix(token, []byte("\r"))
			}
			return used, token, nil
		}
		// The input has ended, or filled the buffer, without one LF.
		if first && in.byLines() && (atEOF || len(data) >= maxBytes) && bytes.Contains(data, []byte("\r")) &&
			!bytes.Contains(data, []byte{0}) {
			return 0, nil, errLoneCR
		}
		if atEOF && readErr() == nil && (len(data) > 0 || in.whole) {
			return len(data), data, bufio.ErrFinalToken
		}
		searched = max(len(data)-len(delimiter), 0)
		return 0, nil, nil
	}
}

func (in *input) record(text []byte) (*kgo.Record, error) {
	r := &kgo.Record{Value: text}
	switch {
	case in.fromJSON:
		var line *jsonRecord
		decoder := json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(text, []byte("\ufeff"))))
		decoder.DisallowUnknownFields() // or any other JSON would pass for a tombstone
		if err := decoder.Decode(&line); errors.Is(err, io.ErrUnexpectedEOF) {
			return nil, errors.New("it is not a whole JSON object: put each record on one line, as `jq -c` does")
		} else if err != nil {
			return nil, fmt.Errorf("it is not a record as `pawl consume --json` prints it: %w", err)
		} else if line == nil || decoder.More() {
			return nil, errors.New("it is not one JSON object")
		}
		r = line.record()
	case in.keySeparator != "":
		var found bool
		if r.Key, r.Value, found = bytes.Cut(text, []byte(in.keySeparator)); !found {
			return nil, fmt.Errorf("it has no %q to end its key", in.keySeparator)
		}
	case in.hasKey:
		r.Key = []byte(in.key)
	}
	if in.tombstones && len(r.Value) == 0 {
		r.Value = nil
	}
	r.Headers = append(r.Headers, in.headers...)
	return r, nil
}
