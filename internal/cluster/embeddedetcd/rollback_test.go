package embeddedetcd

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/pawlmq/pawl/internal/testkit/storetest"
)

// backUp copies a node's directory, and returns what puts the copy in its place.
func (g *group) backUp(id int32) (restore func()) {
	g.stop(id)
	backup := filepath.Join(g.t.TempDir(), "backup")
	must(g.t, os.CopyFS(backup, os.DirFS(g.dataDir(id))))
	g.start(id)
	return func() {
		must(g.t, os.RemoveAll(g.dataDir(id)))
		must(g.t, os.Rename(backup, g.dataDir(id)))
	}
}

// write returns once the nodes have the change, and the last of them knows that the others do.
func (g *group) write(change string, ids ...int32) {
	w := g.watch(ids[0])
	w.Do(storetest.Txn(change))
	index, last := g.members[ids[0]].server.Load().CommittedIndex(), g.members[ids[len(ids)-1]]
	for _, id := range ids[:len(ids)-1] {
		w.Await("word of the change", func() bool { return last.status().Witnessed[id] >= index })
	}
}

// wantNoQuorum checks that the nodes do not come to serve, in several times an election's length.
func (g *group) wantNoQuorum(ids ...int32) {
	g.t.Helper()
	ctx, cancel := context.WithTimeout(g.t.Context(), 5*electionTimeout)
	defer cancel()
	if err := g.tryUntil(ctx, ids...); !errors.Is(err, context.DeadlineExceeded) {
		g.t.Fatalf("starting %v got %v", ids, err)
	}
}

func (g *group) memberID(id int32) uint64 { return g.members[id].status().MemberID }

func TestARestoredMemberRejoinsWhileTheLeaderRemembersIt(t *testing.T) {
	g := newGroup(t, 3)
	g.start(1, 2, 3)
	restore := g.backUp(1)
	former := g.memberID(1)
	g.watch(1).Do(storetest.Txn("a=1"))
	g.stop(1)
	// No witness has heard from node 1, as if it had died too soon for that.
	for _, id := range []int32{2, 3} {
		g.members[id].witness.note(status{Node: 1, lineage: g.members[id].record.Load().lineage})
	}
	restore()
	g.start(1)
	g.watch(1).Want("a=1")
	if g.memberID(1) == former {
		t.Error("it votes as the member that it was")
	}
}

func TestARestoredMemberWaitsForTheOnlyOtherThatHasAChange(t *testing.T) {
	g := newGroup(t, 3)
	g.start(1, 2, 3)
	restore := g.backUp(1)
	g.write("a=1", 1, 3)
	g.stop(3)
	g.write("b=2", 2)
	g.stop(1, 2)
	restore()
	// Together they would be a quorum that knows nothing of b.
	g.wantNoQuorum(1, 3)
	g.start(1, 2, 3)
	for id := range g.peers {
		g.watch(id).Want("a=1 b=2")
	}
}

func TestAMemberThatOnlyLagsMakesAQuorum(t *testing.T) {
	g := newGroup(t, 3)
	g.start(1, 2, 3)
	g.write("a=1", 1, 3)
	former := g.memberID(1)
	g.stop(1)
	g.write("b=2", 2, 3)
	g.stop(2)
	g.start(1)
	g.watch(1).Want("a=1 b=2")
	if g.memberID(1) != former {
		t.Error("it was replaced")
	}
}

func TestAClusterStartsFromBackupsThatWereTakenOneAtATime(t *testing.T) {
	g := newGroup(t, 3)
	g.start(1, 2, 3)
	restores := []func(){g.backUp(1), g.backUp(2)}
	g.write("a=1", 1, 2, 3)
	restores = append(restores, g.backUp(3))
	g.stop(1, 2, 3)
	for _, restore := range restores {
		restore()
	}
	g.start(1, 2, 3)
	for id := range g.peers {
		g.watch(id).Want("a=1")
	}
}
