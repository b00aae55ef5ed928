package embeddedetcd

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"slices"

	"go.etcd.io/etcd/api/v3/version"
	"go.etcd.io/etcd/client/pkg/v3/types"
	"go.etcd.io/etcd/server/v3/etcdserver/api/membership"
	"go.etcd.io/etcd/server/v3/etcdserver/api/rafthttp"
	"go.etcd.io/etcd/server/v3/storage/backend"
	"go.etcd.io/etcd/server/v3/storage/schema"
	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/pawlmq/pawl/internal/cluster/meta/etcd"
)

// Raft takes it that a member never forgets an entry that it has acknowledged. One that
// is started from an older copy has forgotten some, and its vote could elect a leader
// that lacks them. So before etcd restarts, the node asks the others how much it is
// known to have held. If it now has less, it is admitted anew, like a wiped node.

// memberFiles is what a stopped member's files say of it.
type memberFiles struct {
	memberID, clusterID types.ID
	logEnd              uint64
	members             []*membership.Member
}

func (m *Member) inspectFiles() (*memberFiles, error) {
	logger, files := etcd.Logger(m.cfg.Logger), &memberFiles{}
	err := m.openDatabase(func(database backend.Backend) {
		members, _ := schema.NewMembershipBackend(logger, database).MustReadMembersFromBackend()
		for _, member := range members {
			files.members = append(files.members, member)
		}
	})
	if err != nil {
		return nil, err
	}
	return files, catchPanic(func() error {
		log, err := readLog(logger, m.dir)
		files.memberID, files.clusterID, files.logEnd = types.ID(log.owner.GetNodeID()), types.ID(log.owner.GetClusterID()), log.end()
		return err
	})
}

func (f *memberFiles) voters() []int32 {
	return addresses(slices.DeleteFunc(slices.Clone(f.members), func(m *membership.Member) bool { return m.IsLearner })).IDs()
}

// checkForRollback sets m.restored if a peer knows that this member has held more
// than its files do. It fails if etcd's leader cannot be asked.
func (m *Member) checkForRollback(ctx context.Context, s survey, files *memberFiles) error {
	var held uint64
	leaders := map[string]bool{}
	for _, other := range s.fellows() {
		held = max(held, other.Witnessed[m.cfg.NodeID])
		if other.Leader != "" && other.Leader != m.address {
			leaders[other.Leader] = true
		}
	}
	// A witness hears of an entry a moment late. The leader knows exactly.
	for leader := range leaders {
		acknowledged, err := m.askLeader(ctx, leader, files)
		if err != nil && held <= files.logEnd {
			return fmt.Errorf("an answer from the cluster's leader at %s: %w", leader, briefly(err))
		}
		held = max(held, acknowledged)
	}
	if held > files.logEnd {
		m.restored.Store(true)
		m.cfg.Logger.Warn("this node's copy of the metadata is older than one that it has had, as after a restore: it does not vote until the others have refilled it",
			"entries", files.logEnd, "had", held)
	}
	return nil
}

// askLeader returns how many committed entries the leader counts this member as having.
// etcd tells that only in the heartbeats that it sends to the member, where raft would
// panic over too high a number. So this opens the member's stream, and reads one.
func (m *Member) askLeader(ctx context.Context, address string, files *memberFiles) (uint64, error) {
	leader, err := m.askStatus(ctx, address)
	if err != nil {
		return 0, err
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, m.url(address)+rafthttp.RaftStreamPrefix+"/message/"+files.memberID.String(), nil)
	if err != nil {
		return 0, err
	}
	request.Header = http.Header{
		"X-Server-From": {files.memberID.String()}, "X-Raft-To": {types.ID(leader.MemberID).String()}, "X-Etcd-Cluster-Id": {files.clusterID.String()},
		"X-Server-Version": {version.Version}, "X-Min-Cluster-Version": {version.MinClusterVersion},
	}
	response, err := m.client.Do(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close() //nolint:errcheck // it was only read
	switch response.StatusCode {
	case http.StatusOK:
		return readHeartbeat(response.Body)
	case http.StatusGone: // the member was removed, which etcd will find out for itself
		return 0, nil
	}
	return 0, fmt.Errorf("its etcd answers with status %d", response.StatusCode)
}

// readHeartbeat returns the commit index in a stream's first heartbeat from raft. Each
// message follows its length. The stream has heartbeats of its own, which have no sender.
func readHeartbeat(stream io.Reader) (uint64, error) {
	for {
		var size uint64
		if err := binary.Read(stream, binary.BigEndian, &size); err != nil {
			return 0, err
		}
		if size > maxMessageBytes {
			return 0, fmt.Errorf("its etcd sends a message of %d bytes", size)
		}
		data, message := make([]byte, size), &raftpb.Message{}
		if _, err := io.ReadFull(stream, data); err != nil {
			return 0, err
		}
		if err := proto.Unmarshal(data, message); err != nil {
			return 0, err
		}
		if message.GetType() == raftpb.MsgHeartbeat && message.GetFrom() != 0 {
			return message.GetCommit(), nil
		}
	}
}

// tellProgress lets the other nodes witness the committed entries that this member holds.
func (m *Member) tellProgress(ctx context.Context, running *server) {
	committed := running.CommittedIndex()
	if committed == running.holds.Load() || running.Leader() == 0 {
		return
	}
	// etcd publishes that index before it has synced the entries. It answers a read in a
	// later round of the same loop, so by then they are on the disk.
	read, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	if running.LinearizableReadNotify(read) == nil {
		running.holds.Store(committed)
		m.survey(ctx, addresses(running.Cluster().Members()))
	}
}
