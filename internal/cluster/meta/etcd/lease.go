package etcd

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/pawlmq/pawl/internal/concurrency/iolock"
)

// A lease is granted when a key first needs it, and again after it was lost.
type lease struct {
	granting iolock.Mutex // held while etcd is asked for a lease
	id       atomic.Int64 // 0 if there is none
}

// Lease returns the id of the current lease, or 0 if there is none.
func (s *Store) Lease() int64 { return s.lease.id.Load() }

// withLease calls use with the current lease, if it needs a lease. If the lease turns out to have expired, it
// takes a new lease and calls use again.
func (s *Store) withLease(ctx context.Context, needed bool, use func(clientv3.LeaseID) error) error {
	if !needed {
		return use(clientv3.NoLease)
	}
	for {
		id, err := s.currentLease(ctx)
		if err != nil {
			return err
		}
		if err := use(id); !errors.Is(err, rpctypes.ErrLeaseNotFound) {
			return err
		}
		s.lease.id.CompareAndSwap(int64(id), 0)
	}
}

func (s *Store) currentLease(ctx context.Context) (clientv3.LeaseID, error) {
	if !s.lease.granting.LockUnless(ctx.Done()) {
		return 0, ctx.Err()
	}
	defer s.lease.granting.Unlock()
	if id := s.lease.id.Load(); id != 0 {
		return clientv3.LeaseID(id), nil
	}
	granted, err := s.client.Grant(ctx, int64((s.cfg.LeaseTTL+time.Second-1)/time.Second))
	if err != nil {
		return 0, err
	}
	s.lease.id.Store(int64(granted.ID))
	return granted.ID, nil
}

// renewLease does not use the client's KeepAlive, for two reasons. KeepAlive sends every renewal down one
// stream, where a renewal that meets a frozen leader holds up the rest for 7 s. It also gives up the lease when
// etcd has merely had no quorum for a while. Here each renewal is an independent request.
func (s *Store) renewLease() {
	const renewalsPerTTL = 6
	ticker := time.NewTicker(min(s.cfg.LeaseTTL/renewalsPerTTL, requestTimeout))
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-s.life.Done():
			return
		}
		id := s.lease.id.Load()
		if id == 0 {
			continue
		}
		s.running.Go(func() {
			ctx, cancel := context.WithTimeout(s.life, min(s.cfg.LeaseTTL, requestTimeout))
			defer cancel()
			err := withEtcdLeader(ctx, func(ctx context.Context) error {
				_, err := s.client.KeepAliveOnce(ctx, clientv3.LeaseID(id))
				return err
			})
			if errors.Is(err, rpctypes.ErrLeaseNotFound) {
				s.lease.id.CompareAndSwap(id, 0)
			}
		})
	}
}

// revokeLease ends the lease at once, so that the other nodes need not wait for it to expire.
func (s *Store) revokeLease() {
	if id := s.lease.id.Load(); id != 0 {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = withEtcdLeader(ctx, func(ctx context.Context) error { // if this fails, the lease expires
			_, err := s.client.Revoke(ctx, clientv3.LeaseID(id))
			return err
		})
	}
}
