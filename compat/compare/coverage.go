package compare

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// never is the failsFrom of a request that never fails on a healthy broker.
const never = 1<<15 - 1

// Kafka 4 advertises Produce from v0 for old clients' sake, and refuses all below this.
const oldestKafkaProduce = 3

type versionRange struct{ min, max int16 }

// An outcome is one way in which one version of a request was answered.
type outcome struct {
	key     kmsg.Key
	version int16
	failed  bool
}

// advertised asks a broker which versions it speaks.
func advertised(p *peer) (map[kmsg.Key]versionRange, error) {
	answer, err := ask[*kmsg.ApiVersionsResponse](p, &kmsg.ApiVersionsRequest{})
	if err != nil {
		return nil, err
	}
	versions := map[kmsg.Key]versionRange{}
	for _, api := range answer.ApiKeys {
		versions[kmsg.Key(api.ApiKey)] = versionRange{api.MinVersion, api.MaxVersion}
	}
	return versions, nil
}

func sharedVersions(kafka, pawl *peer) (map[kmsg.Key]versionRange, error) {
	kafkas, err := advertised(kafka)
	if err != nil {
		return nil, err
	}
	pawls, err := advertised(pawl)
	if err != nil {
		return nil, err
	}
	kafkas[kmsg.Produce] = versionRange{oldestKafkaProduce, kafkas[kmsg.Produce].max}
	shared := map[kmsg.Key]versionRange{}
	for key, p := range pawls {
		if k, ok := kafkas[key]; ok {
			shared[key] = versionRange{max(k.min, p.min), min(k.max, p.max)}
		}
	}
	for _, kind := range slices.Concat(kinds, groupKinds, txnKinds) {
		if _, ok := shared[kind.key]; !ok {
			return nil, fmt.Errorf("the brokers do not both advertise %s", kind.key.Name())
		}
	}
	return shared, nil
}

// cover records a response on which the brokers agreed. A closed connection does not count, and nor does an
// empty response that could have held more.
func (r *run) cover(w *world, x *exchange) {
	if x.kafka == nil {
		return
	}
	fields := w.flatten(x.kafka)
	key := kmsg.Key(x.request.Key())
	terse := key == kmsg.AddOffsetsToTxn || key == kmsg.EndTxn || key == kmsg.Heartbeat ||
		key == kmsg.LeaveGroup && x.kafka.GetVersion() < 3
	if !terse && maps.Equal(fields, w.flatten(x.request.ResponseKind())) {
		return
	}
	failed := false
	for path, value := range fields {
		failed = failed || strings.HasSuffix(path, ".ErrorCode") && value != noError
	}
	r.covered[outcome{key, x.kafka.GetVersion(), failed}] = true
}

func (r *run) uncovered() []string {
	var missing []string
	played := kinds
	if r.groups {
		played = groupKinds
	}
	if r.txns {
		played = txnKinds
	}
	for _, kind := range played {
		for v := r.versions[kind.key].min; v <= r.versions[kind.key].max; v++ {
			if !r.covered[outcome{kind.key, v, false}] {
				missing = append(missing, fmt.Sprintf("%s v%d: no success", kind.key.Name(), v))
			}
			if v >= kind.failsFrom && !r.covered[outcome{kind.key, v, true}] {
				missing = append(missing, fmt.Sprintf("%s v%d: no error", kind.key.Name(), v))
			}
		}
	}
	return missing
}
