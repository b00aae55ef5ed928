package api

import (
	"errors"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/coordinator"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// A reply that can be much larger than its request reserves its memory before it
// is built. These constants estimate its size, as Go values and encoded.
const (
	// entryBytes is for a topic, a partition, an offset, a member and the like.
	entryBytes = 256
	// textFactor is for each byte of text, since an encoder's buffer grows by copying.
	textFactor = 4
	// maxReplyBytes bounds a reply whose client can ask for less at a time.
	maxReplyBytes = 128 * mib
)

var errReplyFull = errcode.Errorf(kerr.PolicyViolation, "the answer is full: ask about fewer at a time")

func replyBytes(entries, textBytes int) int { return entries*entryBytes + textBytes*textFactor }

// reserveReply waits until there is memory for that much more in the call's reply.
func reserveReply(call *wire.Request, entries, textBytes int) error {
	return call.ReserveReply(replyBytes(entries, textBytes))
}

// reserveAllPartitions is for a reply that may list each of the cluster's partitions.
func (h *Handler) reserveAllPartitions(call *wire.Request) error {
	return reserveReply(call, h.Cluster.PartitionCount(), 0)
}

// A replyLimit admits the items of one request to its reply, up to maxReplyBytes.
// The first item is admitted whatever its size, since a client cannot ask for less.
type replyLimit struct {
	call      *wire.Request
	usedBytes int
	refusal   error // the error for all further items
}

// admit measures an item and waits for its memory, or returns the item's error.
func (l *replyLimit) admit(measure func() coordinator.Size) error {
	if l.refusal != nil {
		return l.refusal
	}
	size := measure()
	bytes := replyBytes(size.Entries, size.TextBytes)
	if l.usedBytes > 0 && l.usedBytes+bytes > maxReplyBytes {
		l.refusal = errReplyFull
	} else if err := l.call.ReserveReply(bytes); err != nil {
		l.refusal = errors.Join(errReplyFull, err) // the connection is closed, so nobody reads it
	}
	l.usedBytes += bytes
	return l.refusal
}

// reserveParkedReply is for the replies to joins and syncs. Their size is known only after
// they were parked, and until they are encoded they only point to the group's memory.
func reserveParkedReply(call *wire.Request, resp kmsg.Response) error {
	switch resp := resp.(type) {
	case *kmsg.JoinGroupResponse:
		textBytes := 0
		for _, member := range resp.Members {
			textBytes += len(member.MemberID) + len(member.ProtocolMetadata)
		}
		return reserveReply(call, len(resp.Members), textBytes)
	case *kmsg.SyncGroupResponse:
		return reserveReply(call, 0, len(resp.MemberAssignment))
	}
	return nil
}
