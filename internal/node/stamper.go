package node

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/concurrency/worker"
	"github.com/pawlmq/pawl/wheel"
)

const (
	// stampInterval is how soon a node that has written renews its stamp. A restored copy
	// that is less than this old looks like a crash, and is found by comparing logs.
	stampInterval = 30 * time.Second
	stampRetry    = 250 * time.Millisecond
)

// A stamper renews the stamp of a node that has joined.
type stamper struct {
	file        *stampFile // only the worker uses it once the node has joined
	cluster     *meta.Cluster
	wheel       *wheel.Wheel
	logger      *slog.Logger
	nodeID      int32
	incarnation uuid.UUID
	// metadataIsOlder is what the comparison of stamps found at the start.
	metadataIsOlder bool

	ctx    context.Context
	cancel context.CancelFunc
	worker *worker.Coalescer

	mu     sync.Mutex
	wanted chan struct{} // closed by the next renewal that begins; nil if none is wanted
	later  *wheel.Timer
	joined bool
}

// Renew implements replica.Stamper.
func (s *stamper) Renew() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.wanted == nil {
		s.wanted = make(chan struct{})
	}
	if s.joined {
		s.worker.Wake()
	}
	return s.wanted
}

// RenewLater implements replica.Stamper.
func (s *stamper) RenewLater() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.later == nil && s.ctx.Err() == nil {
		s.later = s.wheel.AfterFunc(stampInterval, func() {
			s.mu.Lock()
			s.later = nil
			s.mu.Unlock()
			s.Renew()
		})
	}
}

// MetadataIsOlder implements replica.Stamper.
func (s *stamper) MetadataIsOlder() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.metadataIsOlder && !s.joined
}

// begin follows the join, which has recorded the stamp that the start proposed.
func (s *stamper) begin() error {
	err := s.file.confirm()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.joined = true
	s.worker.Wake()
	return err
}

func (s *stamper) renewIfWanted() {
	s.mu.Lock()
	done := s.wanted
	s.wanted = nil
	s.mu.Unlock()
	if done != nil && s.renewWithRetries() {
		close(done)
	}
}

func (s *stamper) renewWithRetries() (renewed bool) {
	warned := false
	for s.ctx.Err() == nil {
		err := s.renew()
		if err == nil {
			return true
		}
		// The controller reports a lost lease, and a store that is out of reach.
		if !warned && s.ctx.Err() == nil && !errors.Is(err, errNotLive) && !errors.Is(err, meta.ErrUnavailable) {
			warned = true
			s.logger.Warn("cannot renew this node's stamp, and keeps trying: until then, a replica that was truncated does not fetch",
				"cause", err)
		}
		if errors.Is(err, fs.ErrClosed) {
			s.cancel() // the store has failed for good
		}
		sleep(s.ctx, s.wheel, stampRetry)
	}
	return false
}

var errNotLive = errors.New("the node is not live")

func (s *stamper) renew() error {
	// Another process may have taken this node's id, and its stamp with it.
	live := func() bool { return s.cluster.Registration(s.nodeID).Incarnation == s.incarnation }
	if !live() {
		return errNotLive
	}
	number, err := s.file.propose(s.cluster.Stamp(s.nodeID))
	if err != nil {
		return err
	}
	err = s.cluster.Update(s.ctx, func(edit *meta.Edit) error {
		if !live() {
			return errNotLive
		}
		edit.ExpectRegistration(s.nodeID)
		edit.RaiseStamp(s.nodeID, number)
		return nil
	})
	if err != nil {
		return err
	}
	return s.file.confirm()
}

// stop ends the renewals, and reports whether the node had joined.
func (s *stamper) stop() (joined bool) {
	s.mu.Lock()
	s.cancel()
	if s.later != nil {
		s.later.Stop()
	}
	joined = s.joined
	s.mu.Unlock()
	s.worker.Close()
	return joined
}
