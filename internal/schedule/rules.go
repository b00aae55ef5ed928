package schedule

import (
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

// targetRules is what a target's settings ask of a delivery.
type targetRules struct {
	maxBytes      int
	limit         string // the setting that gives maxBytes
	needsKey      bool
	logAppendTime bool
	codec         batch.Codec
}

func rulesOf(target *settings.Topic) targetRules {
	r := targetRules{
		maxBytes: target.MaxMessageBytes, limit: "max.message.bytes",
		needsKey: target.Compact, logAppendTime: target.LogAppendTime,
	}
	for codec := batch.Gzip; codec <= batch.Zstd; codec++ {
		if codec.String() == target.Compression {
			r.codec = codec
		}
	}
	if target.SegmentBytes < int64(r.maxBytes) {
		r.maxBytes, r.limit = int(target.SegmentBytes), "segment.bytes"
	}
	if r.codec != batch.None && target.MaxDecompressedBytes < r.maxBytes {
		r.maxBytes, r.limit = target.MaxDecompressedBytes, "max.decompressed.message.bytes"
	}
	return r
}

// check returns why the target cannot take a record, even in a batch of its own.
func (r *targetRules) check(key []byte, sizeBytes int) error {
	if size := batch.HeaderSize + sizeBytes; size > r.maxBytes {
		return errcode.Errorf(kerr.MessageTooLarge,
			"uncompressed and with the headers of its delivery it takes up to %d bytes, and the target's %s is %d",
			size, r.limit, r.maxBytes)
	}
	if r.needsKey && key == nil {
		return errcode.Errorf(kerr.InvalidRecord, "it has no key, and the target is compacted")
	}
	return nil
}

// build returns the batch of deliveries as the target stores it.
func (r *targetRules) build(builder *batch.Builder, now int64) batch.Batch {
	builder.Codec = r.codec
	b := builder.Build()
	if len(b) > r.maxBytes { // compression has made it larger
		builder.Codec = batch.None
		b = builder.Build()
	}
	if r.logAppendTime {
		b.StampAppendTime(now)
	}
	return b
}
