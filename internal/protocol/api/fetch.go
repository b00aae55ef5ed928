package api

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kbin"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/replica/fetch"
)

// A few records are cheaper to copy into the reply than to send with system
// calls of their own.
const (
	maxCopiedBytes         = 16 * kib
	maxCopiedBytesPerReply = 256 * kib
)

// convertedBytes is about the most records in an answer to an old consumer, which
// are converted in memory.
const convertedBytes = 1 * mib

func (h *Handler) fetch(call *wire.Request) error {
	d := newDecoder(call, 13)
	req, err := h.decodeFetch(&d)
	if err != nil {
		return err
	}
	f := &fetchCall{encoder: d.encoder(), handler: h, call: call}
	if req.Replica != fetch.NoReplica {
		if !call.MayActAsNode {
			call.Answer(func(reply *wire.Reply) error { return f.refuse(reply, &req, kerr.ClusterAuthorizationFailed) })
			return nil
		}
		if req.Replica == replica.AnyReplica {
			call.Answer(func(reply *wire.Reply) error {
				f.Reply = reply
				if err := reserveReply(call, 0, convertedBytes); err != nil {
					return err
				}
				f.encodeResult(h.Replicas.ReadCopies(&req))
				return nil
			})
			return nil
		}
		_, f.exempt = h.Cluster.Node(req.Replica)
		req.CommittedOnly = false
		call.Yield()
	}
	req.MaxBytes = min(req.MaxBytes, h.Settings.Broker().FetchMaxBytes)
	if !f.exempt {
		req.MaxBytes = min(req.MaxBytes, h.Quotas.FetchLimit(call.User, call.ClientID))
	}
	req.MinBytes = min(req.MinBytes, req.MaxBytes)
	call.Parked(h.Replicas.Fetches.Fetch(&req, func(ready *fetch.Fetch) {
		// The log is read when the reply is encoded, not by the goroutine that woke the fetch.
		f.fetch = ready
		call.Answer(f.encode)
	}))
	return nil
}

func (h *Handler) decodeFetch(d *decoder) (req fetch.Request, err error) {
	version := d.call.Version
	req = fetch.Request{Format: fetchFormat(version), ByID: d.byID, MaxBytes: math.MaxInt32, SessionEpoch: -1}
	req.AnyOrder, req.ClientID, req.Replica = version < 3, d.call.ClientID, fetch.NoReplica
	if version <= 14 {
		req.Replica = max(d.Int32(), fetch.NoReplica)
	}
	req.MaxWait, req.MinBytes = millis(d.Int32()), int(d.Int32())
	if version >= 3 {
		req.MaxBytes = int(d.Int32())
	}
	if version >= 4 {
		if req.CommittedOnly, err = committedOnly(d.Int8()); err != nil {
			return req, err
		}
	}
	if version >= 7 {
		req.SessionID, req.SessionEpoch = d.Int32(), d.Int32()
	}
	for range d.count() {
		ref, _ := d.topic(h.Replicas)
		n := d.count()
		req.Partitions = slices.Grow(req.Partitions, n)
		for range n {
			req.Partitions = append(req.Partitions, decodeFetchPartition(d, ref))
		}
		d.skipTags()
	}
	req.Partitions = lastWins(req.Partitions, func(p *fetch.Wanted) replica.PartitionRef { return p.Ref })
	if version >= 7 {
		for range d.count() {
			ref, _ := d.topic(h.Replicas)
			for range d.count() {
				ref.Index = d.Int32()
				req.Forgotten = append(req.Forgotten, ref)
			}
			d.skipTags()
		}
	}
	if version >= 11 {
		d.text() // the rack: consumers read from the leader wherever they are
	}
	if version >= 12 {
		const replicaStateTag = 1
		for n := d.Uvarint(); n > 0 && d.Ok(); n-- {
			tag := d.Uvarint()
			value := kbin.Reader{Src: d.Span(int(d.Uvarint()))}
			if tag == replicaStateTag && version >= 15 {
				req.Replica, req.ReplicaRegistration = value.Int32(), value.Int64()
				if req.Replica < replica.AnyReplica {
					req.Replica = fetch.NoReplica
				}
			}
		}
	}
	return req, d.finish()
}

func decodeFetchPartition(d *decoder, ref replica.PartitionRef) fetch.Wanted {
	version := d.call.Version
	ref.Index = d.Int32()
	p := fetch.Wanted{Ref: ref, CurrentEpoch: replica.AnyEpoch, LastEpoch: replica.AnyEpoch}
	if version >= 9 {
		p.CurrentEpoch = clientEpoch(d.Int32())
	}
	p.Offset = d.Int64()
	if version >= 12 {
		p.LastEpoch = clientEpoch(d.Int32())
	}
	if version >= 5 {
		p.LogStartOffset = d.Int64()
	}
	p.MaxBytes = d.Int32()
	d.skipTags()
	return p
}

// clientEpoch treats every negative epoch as no epoch, as Kafka does in Fetch.
func clientEpoch(epoch int32) int32 { return max(epoch, replica.AnyEpoch) }

func fetchFormat(version int16) fetch.Format {
	switch {
	case version <= 1:
		return fetch.MessagesV0
	case version <= 3:
		return fetch.MessagesV1
	case version <= 9:
		return fetch.BatchesWithoutZstd
	}
	return fetch.Batches
}

func committedOnly(isolationLevel int8) (bool, error) {
	if isolationLevel != 0 && isolationLevel != 1 {
		return false, fmt.Errorf("the isolation level is %d, not 0 or 1", isolationLevel)
	}
	return isolationLevel == 1, nil
}

// A fetchCall encodes the answer to a Fetch.
type fetchCall struct {
	encoder
	handler *Handler
	call    *wire.Request
	fetch   *fetch.Fetch
	exempt  bool // from quotas, as a follower is

	copiedBytes int
}

func (f *fetchCall) encode(reply *wire.Reply) error {
	f.Reply = reply
	if fetchFormat(f.version) <= fetch.MessagesV1 {
		if err := reserveReply(f.call, 0, convertedBytes); err != nil {
			return err
		}
	}
	// A client that is still over its quota, on a new connection say, gets no more.
	throttle := f.charge(0).Truncate(time.Millisecond)
	result := f.fetch.Skip()
	if throttle == 0 {
		result = f.read()
	}
	throttleAt := len(f.Bytes)
	f.encodeResult(result)
	if throttle == 0 {
		throttle = f.charge(f.Len())
	}
	f.call.Mute(throttle)
	if f.version >= 1 {
		binary.BigEndian.PutUint32(f.Bytes[throttleAt:], uint32(throttle.Milliseconds()))
	}
	return nil
}

func (f *fetchCall) charge(bytes int) (throttle time.Duration) {
	if f.exempt {
		return 0
	}
	return f.handler.Quotas.Fetched(f.call.User, f.call.ClientID, bytes)
}

// refuse gives err for each partition, since old versions have no other place for it.
func (f *fetchCall) refuse(reply *wire.Reply, req *fetch.Request, err error) error {
	f.Reply = reply
	result := fetch.Result{Err: err}
	for _, p := range req.Partitions {
		result.Partitions = append(result.Partitions, fetch.Failed(p.Ref, err))
	}
	f.encodeResult(result)
	return nil
}

func (f *fetchCall) encodeResult(result fetch.Result) {
	if f.version >= 1 {
		f.int32(0)
	}
	if f.version >= 7 {
		f.int16(errcode.Of(result.Err))
		f.int32(result.SessionID)
	}
	fetched := result.Partitions
	f.topics(len(fetched),
		func(i int) *replica.PartitionRef { return &fetched[i].Ref },
		func(i int) { f.encodePartition(&fetched[i]) })
	f.endWithLeaders(f.handler.Cluster, f.call.Listener)
}

// read refuses, as Kafka does, an answer that this version cannot express: a
// session can keep a last epoch from a request of a later version.
func (f *fetchCall) read() fetch.Result {
	result := f.fetch.Read()
	if f.flexible || !slices.ContainsFunc(result.Partitions, func(p fetch.Fetched) bool { return p.Diverged != nil }) {
		return result
	}
	for i := range result.Partitions {
		result.Partitions[i].Span.Release()
	}
	return fetch.Result{Err: kerr.UnsupportedVersion, SessionID: result.SessionID}
}

func (f *fetchCall) encodePartition(p *fetch.Fetched) {
	code := errcode.Of(p.Err)
	if code == kerr.KafkaStorageError.Code && f.version <= 5 {
		code = kerr.NotLeaderForPartition.Code // the retriable error that these versions know
	}
	f.int16(code)
	f.int64(p.HighWatermark)
	if f.version >= 4 {
		f.int64(p.LastStableOffset)
		if f.version >= 5 {
			f.int64(p.LogStartOffset)
		}
		f.encodeAborted(p)
	}
	if f.version >= 11 {
		f.int32(-1) // no preferred read replica
	}
	f.encodeRecords(p)

	// Each of the two tagged fields is two numbers and no tags of its own.
	switch {
	case p.Diverged != nil:
		f.Bytes = append(f.Bytes, 1, 0, 4+8+1)
		f.int32(p.Diverged.Epoch)
		f.int64(p.Diverged.EndOffset)
	case p.Leadership != nil && f.version >= 16:
		f.pointToLeader(1, p.Leadership)
	}
	f.noTags()
}

func (f *fetchCall) encodeAborted(p *fetch.Fetched) {
	if p.Aborted == nil {
		f.length(-1)
		return
	}
	f.length(len(p.Aborted))
	for _, txn := range p.Aborted {
		f.int64(txn.ProducerID)
		f.int64(txn.FirstOffset)
		f.noTags()
	}
}

func (f *fetchCall) encodeRecords(p *fetch.Fetched) {
	f.length(p.Len())
	f.Bytes = append(f.Bytes, p.Converted...)
	n := p.Span.Len()
	if n <= maxCopiedBytes && f.copiedBytes+n <= maxCopiedBytesPerReply {
		// A read that fails here is tried again, and reported, when it is sent.
		if copied, err := p.Span.AppendTo(f.Bytes); err == nil {
			f.Bytes, f.copiedBytes = copied, f.copiedBytes+n
			p.Span.Release()
			return
		}
	}
	f.Attach(new(p.Span))
}

// amendFetchRefusal keeps the top-level error code for the errors of a fetch session.
func amendFetchRefusal(_ *refusal, resp *kmsg.FetchResponse) {
	resp.SessionID = 0
	if resp.ErrorCode == kerr.FetchSessionIDNotFound.Code || resp.ErrorCode == kerr.InvalidFetchSessionEpoch.Code {
		resp.Topics = nil
	} else {
		resp.ErrorCode = 0
	}
}
