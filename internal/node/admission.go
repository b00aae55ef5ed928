package node

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/pawlmq/pawl/internal/protocol/wire"
)

// newAdmission turns the settings and quotas that limit connections into the server's rules.
func (n *Node) newAdmission(ctx context.Context) (wire.Admission, error) {
	limits := n.Settings.Broker().Connections
	if limits.MaxPerAddress == 0 && len(limits.MaxByHost) == 0 {
		return wire.Admission{}, errors.New("max.connections.per.ip is 0, so nobody could connect: list " +
			"the addresses that may in max.connections.per.ip.overrides")
	}
	if limits.MaxRate > 0 {
		n.Quotas.LimitAccepts(limits.MaxRate)
	}
	overrides := map[netip.Addr]int{}
	for host, limit := range limits.MaxByHost {
		addresses, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
		if err != nil {
			return wire.Admission{}, fmt.Errorf("max.connections.per.ip.overrides names a host that has no address: %w", err)
		}
		for _, address := range addresses {
			overrides[address.Unmap().WithZone("")] = limit
		}
	}
	return wire.Admission{
		MaxPerAddress: func(address netip.Addr) int {
			if limit, ok := overrides[address]; ok {
				return limit
			}
			return limits.MaxPerAddress
		},
		WithinRate: n.Quotas.MayConnect,
		Delay:      n.Quotas.Accepted,
	}, nil
}
