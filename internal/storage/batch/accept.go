package batch

import (
	"math"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
)

// The first versions of Produce that require batches, and that allow zstd.
const (
	batchProduceVersion = 3
	zstdProduceVersion  = 7
)

// Rules is what a request and its topic's settings ask of produced records.
// A limit of zero means no limit only where its comment says so. The zero Codec is
// None, not AsProduced.
type Rules struct {
	ProduceVersion int16
	// MaxBytes limits the batch, compressed, both as sent and as stored.
	MaxBytes int
	// MaxDecompressedRecordBytes is the topic's max.decompressed.message.bytes: it
	// limits each record of a compressed v2 batch. Zero is unlimited.
	MaxDecompressedRecordBytes int
	// Allowance is shared by all the batches of a request.
	Allowance *Allowance
	// Codec is the topic's compression.type.
	Codec Codec
	// The levels are on Kafka's scales, with 0 for the default. They apply when
	// the broker compresses to the topic's own Codec.
	GzipLevel, LZ4Level, ZstdLevel int
	// RequireKeys is for compacted topics.
	RequireKeys bool
	// LogAppendTime stamps the batch with Now. Otherwise each timestamp must be
	// within the two limits of Now.
	LogAppendTime                                  bool
	TimestampBeforeMaxMs, TimestampAfterMaxMs, Now int64
}

// storedAs returns the compression for records that were produced in a codec.
func (r *Rules) storedAs(produced Codec) compression {
	switch r.Codec {
	case AsProduced:
		return compression{codec: produced}
	case Gzip:
		return compression{Gzip, r.GzipLevel}
	case LZ4:
		return compression{LZ4, r.LZ4Level}
	case Zstd:
		return compression{Zstd, r.ZstdLevel}
	}
	return compression{codec: r.Codec}
}

// CheckFraming makes the checks that Kafka makes before it looks for the
// partition: from Produce v3, records must be one v2 batch, in a codec that the
// version has.
func CheckFraming(records []byte, produceVersion int16) error {
	if produceVersion < batchProduceVersion {
		return nil
	}
	first, rest, err := nextEntry(records)
	switch {
	case err != nil:
		return err
	case first == nil:
		return noWholeEntry(records)
	case first[magicAt] != batchMagic:
		return invalid("records have magic %d, but Produce v%d takes only magic %d", first[magicAt], produceVersion, batchMagic)
	case produceVersion < zstdProduceVersion && Batch(first).Codec() == Zstd:
		return errcode.Errorf(kerr.UnsupportedCompressionType,
			"zstd needs Produce v%d or later, not v%d", zstdProduceVersion, produceVersion)
	}
	second, _, err := nextEntry(rest)
	if second != nil {
		return severalBatches()
	}
	return err
}

// Accept validates the bytes produced to one partition, in Kafka's order and
// with Kafka's error codes, and returns the one batch to append. That is records
// itself, with its header corrected in place, unless the format, the codec or
// the records' offsets had to change. As in Kafka, the start of a further batch
// or message that is cut short is ignored.
func Accept(records []byte, rules *Rules) (Batch, error) {
	if err := CheckFraming(records, rules.ProduceVersion); err != nil {
		return nil, err
	}
	found, err := checkEntries(records, rules.MaxBytes)
	if err != nil {
		return nil, err
	}
	how := rules.storedAs(found.codec)
	switch {
	case found.entries == 0:
		return nil, noWholeEntry(records)
	case found.mixed:
		return nil, invalid("records mix formats of different magic")
	case records[magicAt] != batchMagic:
		return acceptMessages(records[:found.sizeBytes], how, rules)
	case found.entries > 1:
		return nil, severalBatches()
	}
	return acceptBatch(Batch(records[:found.sizeBytes]), how, rules)
}

func noWholeEntry(records []byte) error {
	return invalid("the %d bytes of records hold no whole batch or message", len(records))
}

func severalBatches() error {
	return invalid("a request may carry only one batch for each partition")
}

// nextEntry splits off a v2 batch or a message of magic 0 or 1. The entry is nil
// if data does not hold a whole one.
func nextEntry(data []byte) (entry, rest []byte, err error) {
	if len(data) < prefixSize {
		return nil, data, nil
	}
	length := int(int32(be.Uint32(data[lengthAt:])))
	switch {
	case length < messageOverhead(0)-prefixSize:
		return nil, data, corrupt("a batch or message claims the impossible length %d", length)
	case len(data) > magicAt && data[magicAt] > batchMagic:
		return nil, data, corrupt("records have the unknown magic %d", int8(data[magicAt]))
	case length > len(data)-prefixSize:
		return nil, data, nil
	}
	return data[:prefixSize+length], data[prefixSize+length:], nil
}

// outline is what can be learnt of produced bytes without decompressing them.
type outline struct {
	entries, sizeBytes int
	codec              Codec // of the last entry that has one
	mixed              bool  // the entries differ in magic
}

// checkEntries checks the size and the checksum of each entry.
func checkEntries(records []byte, maxBytes int) (found outline, err error) {
	for {
		entry, _, err := nextEntry(records[found.sizeBytes:])
		if entry == nil {
			return found, err
		}
		codec, err := checkEntry(entry, maxBytes)
		switch {
		case err != nil:
			return found, err
		case codec > Zstd:
			return found, invalid("records are compressed with the unknown %v", codec)
		case codec != None:
			found.codec = codec
		}
		found.entries++
		found.sizeBytes += len(entry)
		found.mixed = found.mixed || entry[magicAt] != records[magicAt]
	}
}

func checkEntry(entry []byte, maxBytes int) (Codec, error) {
	b, isBatch := Batch(entry), entry[magicAt] == batchMagic
	switch {
	case isBatch && b.BaseOffset() != 0:
		return None, invalid("a produced batch must have base offset 0, not %d", b.BaseOffset())
	case len(entry) > maxBytes:
		return None, tooLarge("a batch or message of %d bytes is over the limit of %d", len(entry), maxBytes)
	case isBatch:
		return b.Codec(), b.Verify()
	}
	return message(entry).codec(), message(entry).verify()
}

func checkHeader(b Batch) error {
	switch {
	case b.Count() <= 0:
		return invalid("a produced batch must hold records, but claims %d", b.Count())
	case b.LastOffset()+1 != int64(b.Count()):
		return invalid("batch claims %d records but ends at offset %d", b.Count(), b.LastOffset())
	case b.Control():
		return invalid("only the broker may write control batches")
	case b.ProducerID() == BrokerProducerID:
		return invalid("producer id %d is reserved for the broker's scheduled deliveries", b.ProducerID())
	case b.ProducerID() >= 0 && b.BaseSequence() < 0:
		return invalid("batch of producer %d has the negative sequence number %d", b.ProducerID(), b.BaseSequence())
	}
	return nil
}

func acceptBatch(b Batch, how compression, rules *Rules) (Batch, error) {
	if err := checkHeader(b); err != nil {
		return nil, err
	}
	check := newChecker(rules)
	check.claimAppendTime(b.LogAppendTime(), b.MaxTimestamp())
	maxRecordBytes := math.MaxInt
	if b.Codec() != None && rules.MaxDecompressedRecordBytes > 0 {
		maxRecordBytes = rules.MaxDecompressedRecordBytes
	}
	var rewritten Batch
	err := b.openWithin(rules.Allowance, func(c cursor) (err error) {
		c.logAppendTime = false // the flag is about to be cleared, so readers will see the records' own times
		numbered, err := check.all(c, maxRecordBytes)
		switch {
		case err != nil || numbered && how.codec == b.Codec():
			return err
		case b.Codec() != None:
			rewritten, err = rewrite(b, c, how, rules.MaxBytes)
			return err
		}
		// An uncompressed batch holds no slot yet. Taking one bounds the number of encoders too.
		return withSmall(func(*workspace) error {
			rewritten, err = rewrite(b, c, how, rules.MaxBytes)
			return err
		})
	})
	if err != nil {
		return nil, err
	}
	if rewritten != nil {
		b = rewritten
	}
	if b.stamp(check.maxTimestamp, rules) || rewritten != nil {
		b.updateChecksum()
	}
	return b, nil
}

// rewrite encodes the records of b again, numbered from 0.
func rewrite(b Batch, c cursor, how compression, maxBytes int) (Batch, error) {
	w := newWriter(b, how, len(b), maxBytes)
	w.header.setAttributes(^uint16(codecMask|transactionalFlag), 0) // as in Kafka, no other flag is carried over
	for c.next() {
		c.record.Offset = int64(w.count)
		w.add(&c.record)
	}
	return w.finish()
}

// stamp sets the timestamp type and MaxTimestamp, and reports whether that
// changed anything.
func (b Batch) stamp(maxTimestamp int64, rules *Rules) bool {
	var flag uint16
	if rules.LogAppendTime {
		flag, maxTimestamp = logAppendTimeFlag, rules.Now
	}
	if b.LogAppendTime() == rules.LogAppendTime && b.MaxTimestamp() == maxTimestamp {
		return false
	}
	b.setAttributes(logAppendTimeFlag|undefinedFlags, flag)
	b.setInt64(maxTimestampAt, maxTimestamp)
	return true
}

// StampAppendTime makes now the LogAppendTime of all the batch's records.
func (b Batch) StampAppendTime(now int64) {
	if b.stamp(now, &Rules{LogAppendTime: true, Now: now}) {
		b.updateChecksum()
	}
}
