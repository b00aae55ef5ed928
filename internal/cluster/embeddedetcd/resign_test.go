package embeddedetcd

import (
	"testing"
	"time"

	"github.com/pawlmq/pawl/internal/testkit/storetest"
)

func TestANodeWhoseEtcdStallsOnAHungDiskHasItsLeaseEnded(t *testing.T) {
	g := newGroup(t, 3)
	g.leaseTTL = time.Hour
	g.start(1, 2, 3)
	leased := storetest.Txn("live=1")
	leased.Leased = []string{"live"}
	g.watch(2).Do(leased)
	w := g.watch(3)

	// This is the lock that a commit holds while it waits for the disk.
	database := g.members[2].server.Load().Backend().BatchTx()
	database.LockOutsideApply()
	defer database.Unlock()
	w.Do(storetest.Txn("a=1"))

	// A disk that is only slow costs no lease.
	g.members[2].resignIfStalled(t.Context(), g.members[2].server.Load())
	w.Want("a=1 live=1")
	g.hung[2].Store(true)
	w.Await("the lease to end", func() bool { return w.Seen() == "a=1" })
}
