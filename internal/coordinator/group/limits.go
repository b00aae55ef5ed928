package group

import (
	"math"
	"time"
	"unicode/utf16"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/settings"
)

// The limits that are not settings.
const (
	// maxNameBytes is for group ids, instance ids, protocol types and protocol names.
	maxNameBytes = 1024
	maxProtocols = 64
	// maxIDPrefixBytes is how much of a client or instance id goes into a member id.
	maxIDPrefixBytes = 255
	// maxMemberBytes is for all the members in one partition, as sizeBytes counts
	// them, and their assignments.
	maxMemberBytes = 128 << 20
	// maxCommitBytes stops a commit from being encoded whole only to be refused.
	maxCommitBytes = 16 << 20
	// tombstoneBatchBytes keeps a large deletion under the topic's limit on batches.
	tombstoneBatchBytes = 32 << 10
	// newMemberTimeout drops a member whose first join has waited this long. Its
	// client has probably given up, and may have come back as another.
	newMemberTimeout = 5 * time.Minute
)

var (
	errNoGroupID   = errcode.Errorf(kerr.InvalidGroupID, "the group id is empty")
	errLongGroupID = errcode.Errorf(kerr.InvalidGroupID, "a group id may have at most %d bytes", maxNameBytes)
	errLongName    = errcode.Errorf(kerr.InvalidRequest,
		"an instance id, protocol type or protocol name may have at most %d bytes", maxNameBytes)
	errManyProtocols = errcode.Errorf(kerr.InvalidRequest, "a member may offer at most %d protocols", maxProtocols)
	errManyGroups    = errcode.Errorf(kerr.PolicyViolation, "the coordinator holds as many groups as group.max.count.per.partition allows")
	errManyOffsets   = errcode.Errorf(kerr.PolicyViolation,
		"the offsets on this node take as much memory as group.offsets.max.bytes allows: delete unused groups, or raise it")
	errGroupFull   = errcode.Errorf(kerr.GroupMaxSizeReached, "the group has as many members as group.max.size allows")
	errMemberBytes = errcode.Errorf(kerr.GroupMaxSizeReached, "the members at this coordinator already take %d MiB", maxMemberBytes>>20)
	errSession     = errcode.Errorf(kerr.InvalidSessionTimeout,
		"the session timeout is outside group.min.session.timeout.ms and group.max.session.timeout.ms")
	errLongMetadata = errcode.Errorf(kerr.OffsetMetadataTooLarge, "the offset's metadata is longer than offset.metadata.max.bytes")
	errLargeCommit  = errcode.Errorf(kerr.UnknownServerError, "the commit's records take more than %d MiB", maxCommitBytes>>20)
)

// check finds what is wrong with a Join whatever the group's state.
func (j *Join) check(limits *settings.Groups) error {
	longest := len(j.ProtocolType)
	if j.InstanceID != nil {
		longest = max(longest, len(*j.InstanceID))
	}
	for _, p := range j.Protocols {
		longest = max(longest, len(p.Name))
	}
	switch {
	case j.SessionTimeout < limits.MinSessionTimeout || j.SessionTimeout > limits.MaxSessionTimeout:
		return errSession
	case longest > maxNameBytes:
		return errLongName
	case len(j.Protocols) > maxProtocols:
		return errManyProtocols
	}
	return nil
}

// metadataFits counts as Java's strings do. Whatever the limit, the text must
// fit the protocol's strings.
func metadataFits(text string, limit int) bool {
	if len(text) > math.MaxInt16 {
		return false
	}
	for _, r := range text {
		limit -= utf16.RuneLen(r)
	}
	return limit >= 0
}
