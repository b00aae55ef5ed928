package compare

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/compat/internal/rawconn"
)

const (
	// barrierTopic is on both brokers, and no generated request names it.
	barrierTopic = prefix + "barrier"
	patience     = 30 * time.Second
	timeoutMs    = int32(patience / time.Millisecond)
)

// A peer is one of the two brokers.
type peer struct {
	name, addr string
	lags       bool // it answers a change of metadata before applying it
	tamper     func(kmsg.Response)

	conn           *rawconn.Conn
	clusterID      string
	nextProducerID int64 // above all that it has given out
}

// answer returns the broker's answer, or nil if it closed the connection.
func (p *peer) answer(request kmsg.Request) (kmsg.Response, error) {
	answer, err := p.roundTrip(request)
	if err != nil {
		p.hangUp()
	}
	if errors.Is(err, rawconn.ErrClosed) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("asking %s %s: %w", p.name, describe(request), err)
	}
	return answer, nil
}

func (p *peer) roundTrip(request kmsg.Request) (_ kmsg.Response, err error) {
	if p.conn == nil {
		if p.conn, err = rawconn.Dial(p.addr); err != nil {
			return nil, err
		}
	}
	if !unacknowledged(request) {
		return p.conn.Ask(request)
	}
	// With acks=0 the broker can only close the connection, which the next request detects.
	if err := p.conn.Send(request); err != nil {
		return nil, err
	}
	_, err = p.conn.Ask(&kmsg.ApiVersionsRequest{})
	return request.ResponseKind(), err
}

func (p *peer) hangUp() {
	if p.conn != nil {
		_ = p.conn.Close() // nothing is waiting to be sent
		p.conn = nil
	}
}

// ask is for the comparison's own requests, which must be answered.
func ask[R kmsg.Response](p *peer, request kmsg.Request) (R, error) {
	answer, err := p.answer(request)
	typed, ok := answer.(R)
	if err == nil && !ok {
		err = fmt.Errorf("%s closed the connection on %s", p.name, describe(request))
	}
	return typed, err
}

// claim checks that the broker holds no topics but the comparison's own, and creates the barrier topic.
func (p *peer) claim(mayHoldGroups bool) error {
	cluster, err := ask[*kmsg.MetadataResponse](p, allTopics())
	if err != nil {
		return err
	}
	for _, topic := range cluster.Topics {
		if !strings.HasPrefix(*topic.Topic, prefix) && (!topic.IsInternal || !mayHoldGroups) {
			return fmt.Errorf("%s at %s has a topic %q, and the comparison would delete it", p.name, p.addr, *topic.Topic)
		}
	}
	p.clusterID = text(cluster.ClusterID)
	made, err := ask[*kmsg.CreateTopicsResponse](p, &kmsg.CreateTopicsRequest{
		Version: 4, TimeoutMillis: timeoutMs,
		Topics: []kmsg.CreateTopicsRequestTopic{{Topic: barrierTopic, NumPartitions: 1, ReplicationFactor: 1}},
	})
	if err != nil {
		return err
	}
	if err := kerr.ErrorForCode(made.Topics[0].ErrorCode); err != nil && !errors.Is(err, kerr.TopicAlreadyExists) {
		return fmt.Errorf("making %s on %s: %w", barrierTopic, p.name, err)
	}
	return errors.Join(p.settle(), p.awaitProducerIDs())
}

// settle returns when the broker has applied every earlier change of metadata. Kafka shows a change before
// its logs and quotas have applied it, but it applies changes in order. So when it shows the second marker,
// it has finished with the first and all before that. Pawl gets no such delay.
func (p *peer) settle() error {
	if !p.lags {
		return nil
	}
	return errors.Join(p.passMarker(), p.passMarker())
}

func (p *peer) passMarker() error {
	const setting = "retention.ms"
	marker := strconv.FormatInt(time.Now().UnixNano(), 10)
	_, err := ask[*kmsg.AlterConfigsResponse](p, &kmsg.AlterConfigsRequest{Resources: []kmsg.AlterConfigsRequestResource{{
		ResourceType: kmsg.ConfigResourceTypeTopic, ResourceName: barrierTopic,
		Configs: []kmsg.AlterConfigsRequestResourceConfig{{Name: setting, Value: &marker}},
	}}})
	for deadline := time.Now().Add(patience); err == nil; time.Sleep(time.Millisecond) {
		var shown *kmsg.DescribeConfigsResponse
		shown, err = ask[*kmsg.DescribeConfigsResponse](p,
			&kmsg.DescribeConfigsRequest{Version: 1, Resources: []kmsg.DescribeConfigsRequestResource{{
				ResourceType: kmsg.ConfigResourceTypeTopic, ResourceName: barrierTopic, ConfigNames: []string{setting},
			}}})
		if err == nil && len(shown.Resources[0].Configs) == 1 && text(shown.Resources[0].Configs[0].Value) == marker {
			return nil
		}
		if time.Now().After(deadline) {
			err = fmt.Errorf("%s did not apply a change of metadata within %s", p.name, patience)
		}
	}
	return err
}

// empty removes what an episode made. It asks the broker what that is, since
// after a difference the two brokers may hold different things.
func (p *peer) empty() error {
	return errors.Join(p.deleteAllTopics(), p.resetBrokerSettings(), p.removeAllQuotas(), p.settle())
}

func text(s *string) string {
	if s == nil {
		return ""
	}
	return *s
}
