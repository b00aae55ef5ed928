package load

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"net/netip"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// StandInID is the node id of a stand-in: a broker that Kafka's controller counts as alive, and that has no process.
// Kafka lists the partitions of a stand-in like any others, and makes no files for them.
const StandInID = 100

// RegisterStandIn registers the stand-in with the controller of a Kafka that has one broker. It advertises that broker's
// address, since it has none of its own.
func RegisterStandIn(ctx context.Context, broker, controller string) error {
	addr, err := netip.ParseAddrPort(broker)
	if err != nil {
		return err
	}
	cluster, err := metadata(ctx, broker)
	if err != nil {
		return err
	}
	req := &kmsg.BrokerRegistrationRequest{
		Version: 3, BrokerID: StandInID, ClusterID: *cluster.ClusterID, PreviousBrokerEpoch: -1,
		IncarnationID: [16]byte{1}, LogDirs: [][16]byte{{1}},
		Listeners: []kmsg.BrokerRegistrationRequestListener{{Name: "PLAINTEXT", Host: addr.Addr().String(), Port: addr.Port()}},
	}
	// The controller refuses a broker that lacks one of the cluster's features.
	for _, name := range []string{
		"metadata.version", "kraft.version", "transaction.version", "group.version", "share.version", "streams.version",
		"eligible.leader.replicas.version",
	} {
		req.Features = append(req.Features, kmsg.BrokerRegistrationRequestFeature{Name: name, MaxSupportedVersion: math.MaxInt16})
	}
	registered, err := ask[*kmsg.BrokerRegistrationResponse](ctx, controller, req)
	if err := cmp.Or(err, kerr.ErrorForCode(registered.ErrorCode)); err != nil {
		return fmt.Errorf("registering a stand-in broker: %w", err)
	}
	// One heartbeat is enough, since the benchmark gives Kafka's brokers a long session.
	beat, err := ask[*kmsg.BrokerHeartbeatResponse](ctx, controller,
		&kmsg.BrokerHeartbeatRequest{BrokerID: StandInID, BrokerEpoch: registered.BrokerEpoch, CurrentMetadataOffset: math.MaxInt64})
	return cmp.Or(err, kerr.ErrorForCode(beat.ErrorCode))
}

// UnregisterStandIn undoes RegisterStandIn.
func UnregisterStandIn(ctx context.Context, broker string) error {
	resp, err := ask[*kmsg.UnregisterBrokerResponse](ctx, broker, &kmsg.UnregisterBrokerRequest{BrokerID: StandInID})
	return cmp.Or(err, kerr.ErrorForCode(resp.ErrorCode))
}
