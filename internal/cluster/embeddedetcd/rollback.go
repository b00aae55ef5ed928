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

// Raft assumes that a member never forgets an entry that it has acknowledged. A member that is restored from an
// older copy has forgotten some, and its vote could elect a leader that lacks them. So before etcd restarts,
// the node asks its peers how many entries it is known to have had. If it now has fewer, it must be admitted
// again, like a wiped node.

// memberFiles is what is read from a stopped member's files.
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
func (m *Member) checkForRollback(ctx context.Context, s peerReport, files *memberFiles) error {
	var held uint64
	leaders := map[string]bool{}
	for _, other := range s.sameCluster() {
		held = max(held, other.Witnessed[m.cfg.NodeID])
		if other.Leader != "" && other.Leader != m.address {
			leaders[other.Leader] = true
		}
	}
	// A witness's count lags slightly, whereas the leader's count is exact.
	for leader := range leaders {
		acknowledged, err := m.askLeader(ctx, leader, files)
		if err != nil && held <= files.logEnd {
			return fmt.Errorf("an answer from the cluster's leader at %s: %w", leader, rootCause(err))
		}
		held = max(held, acknowledged)
	}
	if held > files.logEnd {
		m.restored.Store(true)
		m.cfg.Logger.Warn("this node's copy of the metadata is older than one that it has had, as "+
			"after a restore: it does not vote until the others have refilled it",
			"entries", files.logEnd, "had", held)
	}
	return nil
}

// askLeader returns how many committed entries the leader believes this member has. etcd reveals that only in
// its heartbeats to the member, and raft panics if the number is past the member's log. So askLeader opens the
// member's raft stream itself, and reads one heartbeat.
func (m *Member) askLeader(ctx context.Context, address string, files *memberFiles) (uint64, error) {
	leader, err := m.askStatus(ctx, address)
	if err != nil {
		return 0, err
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet,
		m.url(address)+rafthttp.RaftStreamPrefix+"/message/"+files.memberID.String(), nil)
	if err != nil {
		return 0, err
	}
	request.Header = http.Header{
		"X-Server-From": {files.memberID.String()}, "X-Raft-To": {types.ID(leader.MemberID).String()},
		"X-Etcd-Cluster-Id": {files.clusterID.String()},
		"X-Server-Version":  {version.Version}, "X-Min-Cluster-Version": {version.MinClusterVersion},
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

// readHeartbeat returns the commit index in the first raft heartbeat of a stream of length-prefixed messages.
// It skips the stream's own keep-alive heartbeats, which have no sender.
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

// announceProgress tells the other nodes how many committed entries this member has on disk.
func (m *Member) announceProgress(ctx context.Context, running *server) {
	committed := running.CommittedIndex()
	if committed == running.committed.Load() || running.Leader() == 0 {
		return
	}
	// etcd publishes the commit index before it has fsynced the entries. It answers a read in a later iteration
	// of the same loop, so once the read returns they are on disk.
	read, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	if running.LinearizableReadNotify(read) == nil {
		running.committed.Store(committed)
		m.pollPeers(ctx, running.members())
	}
}
