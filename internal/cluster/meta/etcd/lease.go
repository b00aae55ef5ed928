package etcd

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// A lease is granted when a key first needs it, and again after it was lost.
type lease struct {
	granting chan struct{} // holds a token while a grant is asked for
	id       atomic.Int64  // 0 if there is none
}

// Lease returns the id of the current lease, or 0 if there is none.
func (s *Store) Lease() int64 { return s.lease.id.Load() }

// withLease calls use with the current lease, if one is needed, and once more
// with a new one if that turns out to have ended.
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
	select {
	case s.lease.granting <- struct{}{}:
		defer func() { <-s.lease.granting }()
	case <-ctx.Done():
		return 0, ctx.Err()
	}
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

// renewLease does not use the client's KeepAlive. That sends every renewal down
// one stream, where the first to meet a frozen leader holds up the rest for 7 s,
// and it gives the lease up when etcd has merely had no quorum for a while. Here each
// renewal is a request of its own, which does not wait for the one before.
func (s *Store) renewLease() {
	const renewalsPerTTL = 6
	ticker := time.NewTicker(min(s.cfg.LeaseTTL/renewalsPerTTL, patience))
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
			ctx, cancel := context.WithTimeout(s.life, min(s.cfg.LeaseTTL, patience))
			defer cancel()
			err := untilLed(ctx, func(ctx context.Context) error {
				_, err := s.client.KeepAliveOnce(ctx, clientv3.LeaseID(id))
				return err
			})
			if errors.Is(err, rpctypes.ErrLeaseNotFound) {
				s.lease.id.CompareAndSwap(id, 0)
			}
		})
	}
}

// revokeLease spares the others the wait for it to end.
func (s *Store) revokeLease() {
	if id := s.lease.id.Load(); id != 0 {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = untilLed(ctx, func(ctx context.Context) error { // otherwise it ends by itself
			_, err := s.client.Revoke(ctx, clientv3.LeaseID(id))
			return err
		})
	}
}
