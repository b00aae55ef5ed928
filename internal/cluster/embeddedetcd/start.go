package embeddedetcd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"
	"go.etcd.io/etcd/server/v3/etcdserver/api/membership"

	"github.com/pawlmq/pawl/internal/concurrency/worker"
)

const (
	pollInterval = 100 * time.Millisecond
	// catchUpTimeout is how long an admitted node waits for etcd's log before it asks anew.
	catchUpTimeout = time.Minute
)

// errRemoved says that etcd has stopped, as it does when it is no longer a member.
var errRemoved = errors.New("another node with this id has taken this one's place in the cluster")

// A retryLater is an error after which a starting node polls its peers again.
type retryLater struct{ waitFor string }

func (s retryLater) Error() string { return s.waitFor }

// joinCluster repeats planning a step and taking it, until etcd is running as a member of the cluster.
func (m *Member) joinCluster(ctx context.Context) error {
	displaced := m.record.Load().Address != m.address
	for {
		next, err := m.planStep(ctx, displaced)
		if err != nil {
			return err
		}
		switch next.action {
		case wait:
			err = retryLater{next.detail}
		case restart:
			err = m.restart(ctx)
		case found:
			err = m.found(ctx)
		case join:
			err = m.join(ctx, next.detail)
		}
		if err == nil {
			err = m.awaitVoters(ctx)
		}
		if errors.Is(err, errRemoved) {
			displaced, err = true, retryLater{"admission as a new member, since this one was removed"}
		}
		again, ok := errors.AsType[retryLater](err)
		if !ok {
			return err
		}
		if err := m.stopServer(); err != nil {
			return err
		}
		if err := m.pause(ctx, again.waitFor); err != nil {
			return err
		}
	}
}

func (m *Member) pause(ctx context.Context, waitFor string) error {
	if ctx.Err() == nil && waitFor != "" {
		m.waitingFor(waitFor)
	}
	worker.Sleep(ctx, pollInterval)
	return ctx.Err()
}

func (m *Member) planStep(ctx context.Context, displaced bool) (step, error) {
	if known := m.record.Load(); known.Cluster != "" && !known.Recovered && !displaced {
		return m.planStepAsMember(ctx)
	}
	s := m.pollPeers(ctx, nil)
	s.displaced = displaced
	return m.decide(ctx, s)
}

// planStepAsMember is for a node that has files from which etcd could restart.
func (m *Member) planStepAsMember(ctx context.Context) (step, error) {
	if m.files == nil {
		files, err := m.inspectFiles()
		if err != nil {
			return step{}, m.damaged(err)
		}
		m.files = files
	}
	s := m.pollPeers(ctx, addresses(m.files.members))
	var unanswered error
	if !m.restored.Load() {
		unanswered = m.checkForRollback(ctx, s, m.files)
	}
	s.voters, s.self.Restored = m.files.voters(), m.restored.Load()
	next, err := m.decide(ctx, s)
	if err == nil && unanswered != nil {
		next = step{wait, unanswered.Error()}
	}
	return next, err
}

func (m *Member) decide(ctx context.Context, s peerReport) (step, error) {
	if ctx.Err() != nil {
		return step{}, ctx.Err()
	}
	next, err := s.plan()
	return next, m.refusal(err)
}

func (m *Member) refusal(cause error) error {
	if cause == nil {
		return nil
	}
	return fmt.Errorf("cannot use the data directory %s: %w", m.cfg.DataDir, cause)
}

func (m *Member) restart(ctx context.Context) error {
	known := m.record.Load()
	switched := known.TLS != (m.cfg.TLS != nil)
	if switched {
		if err := m.openDatabase(m.switchScheme); err != nil {
			return m.damaged(err)
		}
	}
	if err := m.startServer(ctx, nil); err != nil {
		return m.damaged(err)
	}
	if err := m.awaitReady(ctx); err != nil || !switched {
		return err
	}
	if err := m.announceScheme(ctx); err != nil {
		return err
	}
	return m.saveRecord(known.lineage)
}

func (m *Member) damaged(cause error) error {
	if errors.Is(cause, context.Canceled) {
		return cause
	}
	return m.refusal(fmt.Errorf("etcd cannot start (%s): %w", adviceFor(m.dir, cause), cause))
}

func (m *Member) found(ctx context.Context) error {
	of := m.record.Load().lineage
	if of.Cluster == "" {
		of.Cluster = uuid.NewString()
		if err := m.discardState(); err != nil {
			return err
		}
	} else if err := discardFiles(m.dir); err != nil { // a recovery's record must outlast a crash here
		return err
	}
	if err := m.startServer(ctx, &bootstrap{token: of.Cluster, members: Peers{m.cfg.NodeID: m.address}}); err != nil {
		return fmt.Errorf("starting etcd: %w", err)
	}
	if err := m.awaitReady(ctx); err != nil {
		return err
	}
	m.cfg.Logger.Info("founded the cluster", "peers", m.cfg.Peers.String())
	return m.saveRecord(of)
}

func (m *Member) join(ctx context.Context, leader string) error {
	memberID := cmp.Or(m.granted, rand.Uint64N(1<<63)+1)
	m.granted = 0
	granted, err := m.requestAdmission(ctx, leader, joinRequest{status: m.status(), NewMemberID: memberID})
	if err != nil {
		return err
	}
	if err := m.discardState(); err != nil {
		return err
	}
	if err := m.startServer(ctx, &bootstrap{members: granted.Members}); err != nil {
		m.granted = memberID
		if strings.Contains(err.Error(), "member count is unequal") {
			return retryLater{"the admission of another node"}
		}
		return retryLater{"etcd to start as a new member: " + err.Error()}
	}
	if uint64(m.server.Load().MemberID()) != memberID {
		// etcd got the member list from a peer that lags, and took this node's former member id.
		return retryLater{"all members to learn of this node's admission"}
	}
	catchUp, cancel := context.WithTimeoutCause(ctx, catchUpTimeout, retryLater{
		"the members to send their metadata: can they reach " + m.address + "?",
	})
	defer cancel()
	if err := m.awaitReady(catchUp); err != nil {
		return err
	}
	m.cfg.Logger.Info("was admitted to the cluster", "by", leader)
	return m.saveRecord(granted.lineage)
}

// awaitReady returns once etcd has caught up with a quorum.
func (m *Member) awaitReady(ctx context.Context) error {
	running := m.server.Load()
	for {
		select {
		case <-running.ReadyNotify():
			return nil
		case <-running.StopNotify():
			return errRemoved
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(electionTimeout):
		}
		// The peers that come up meanwhile may show that this directory is the wrong one.
		s := m.pollPeers(ctx, running.members())
		if m.record.Load().Cluster != "" && !s.recovered {
			if err := s.checkLineage(); err != nil {
				return m.refusal(err)
			}
		}
		if ctx.Err() == nil && running.Leader() == 0 {
			m.waitingFor(s.waitFor("a quorum of the cluster's members").detail)
		}
	}
}

// awaitVoters waits until the cluster has as many voters as it needs to serve, and until no peer has a single
// node's topics that the cluster has yet to adopt.
func (m *Member) awaitVoters(ctx context.Context) error {
	running := m.server.Load()
	for round := 0; ; round++ {
		select {
		case <-running.StopNotify():
			return errRemoved
		default:
		}
		waitFor := ""
		if !canServe(running.Cluster().Members(), running.IsLearner(), len(m.cfg.Peers), len(m.record.Load().Replaces) > 0) {
			waitFor = "the other nodes to join, and this one to be given its vote"
		} else if self := m.cfg.DataDirState(); self.Identity == "" && !self.Single {
			answers := m.pollPeers(ctx, nil).answers
			if i := slices.IndexFunc(answers, func(other status) bool { return other.Single }); i >= 0 {
				waitFor = fmt.Sprintf("node %d to bring its topics into the cluster", answers[i].Node)
			}
		}
		if waitFor == "" {
			return ctx.Err()
		}
		if round < int(electionTimeout/pollInterval) {
			waitFor = "" // too brief to be worth a line
		}
		if err := m.pause(ctx, waitFor); err != nil {
			return err
		}
	}
}

// canServe reports whether a member may serve. A recovered cluster serves however few nodes it has. See
// promotable for why its second node is still a learner.
func canServe(members []*membership.Member, learner bool, peers int, recovered bool) bool {
	voters := len(slices.DeleteFunc(slices.Clone(members), func(m *membership.Member) bool { return m.IsLearner }))
	if learner {
		return recovered && len(members) == 2 && peers > 2
	}
	return voters > 1 || peers == 1 || recovered
}
