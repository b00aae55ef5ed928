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
	cmd.MarkFlagsMutuallyExclusive("delimiter", "whole", "from-json")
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

// errTooLong is input's refusal to read on in search of a record's end.
var errTooLong = errors.New("too long")

// each sends the records of r until send returns false. An error is about the
// record after the last that was sent.
func (in *input) each(r io.Reader, maxBytes int, send func(*kgo.Record) bool) error {
	const jsonGrowth = len(`\u0000`)
	if in.fromJSON {
		maxBytes *= jsonGrowth
	}
	scanner := bufio.NewScanner(r)
	scanner.Buffer(make([]byte, min(64<<10, maxBytes)), maxBytes)
	scanner.Split(in.split(scanner.Err))
	for scanner.Scan() {
		record, err := in.record(append([]byte{}, scanner.Bytes()...))
		if err != nil || !send(record) {
			return err
		}
	}
	if errors.Is(scanner.Err(), bufio.ErrTooLong) {
		return errTooLong
	}
	return scanner.Err()
}

// split makes no record of what a failed read leaves unfinished, as a Scanner would.
func (in *input) split(readErr func() error) bufio.SplitFunc {
	delimiter, searched := []byte(in.delimiter), 0
	if in.delimiter == "" {
		delimiter = []byte("\n")
	}
	return func(data []byte, atEOF bool) (int, []byte, error) {
		if i := bytes.Index(data[searched:], delimiter); i >= 0 && !in.whole {
			token, used := data[:searched+i], searched+i+len(delimiter)
			if searched = 0; in.delimiter == "" {
				token = bytes.TrimSuffix(token, []byte("\r"))
			}
			return used, token, nil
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
		if err := decoder.Decode(&line); err != nil {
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
