package cli

import (
	"unicode/utf8"

	"github.com/twmb/franz-go/pkg/kgo"
)

// jsonContent is what a producer chose of a record. Bytes that are not UTF-8 go in
// a field of their own, so that none is changed.
type jsonContent struct {
	Key       *string `json:"key"`
	KeyBase64 []byte  `json:"keyBase64,omitempty"`
	jsonValue
	Headers []jsonHeader `json:"headers"`
}

type jsonValue struct {
	Value       *string `json:"value"`
	ValueBase64 []byte  `json:"valueBase64,omitempty"`
}

type jsonHeader struct {
	Key string `json:"key"`
	jsonValue
}

// A jsonRecord is a line of `consume --json`, and of `produce --from-json`.
type jsonRecord struct {
	partitionID
	Offset    int64 `json:"offset"`
	Timestamp int64 `json:"timestamp"`
	jsonContent
}

func splitText(b []byte) (text *string, binary []byte) {
	if b == nil || !utf8.Valid(b) {
		return nil, b
	}
	return new(string(b)), nil
}

func joinText(text *string, binary []byte) []byte {
	if text == nil {
		return binary
	}
	return append([]byte{}, *text...)
}

func contentOf(r *kgo.Record) jsonContent {
	c := jsonContent{Headers: make([]jsonHeader, len(r.Headers))}
	c.Key, c.KeyBase64 = splitText(r.Key)
	c.Value, c.ValueBase64 = splitText(r.Value)
	for i, h := range r.Headers {
		c.Headers[i].Key = h.Key
		c.Headers[i].Value, c.Headers[i].ValueBase64 = splitText(h.Value)
	}
	return c
}

func (c jsonContent) record() *kgo.Record {
	r := &kgo.Record{Key: joinText(c.Key, c.KeyBase64), Value: joinText(c.Value, c.ValueBase64)}
	for _, h := range c.Headers {
		r.Headers = append(r.Headers, kgo.RecordHeader{Key: h.Key, Value: joinText(h.Value, h.ValueBase64)})
	}
	return r
}

// escaped returns a copy of r that is safe to show.
func escaped(r *kgo.Record) *kgo.Record {
	safe := *r
	safe.Key, safe.Value, safe.Headers = []byte(escape(string(r.Key))), []byte(escape(string(r.Value))), nil
	for _, h := range r.Headers {
		safe.Headers = append(safe.Headers, kgo.RecordHeader{Key: escape(h.Key), Value: []byte(escape(string(h.Value)))})
	}
	return &safe
}
