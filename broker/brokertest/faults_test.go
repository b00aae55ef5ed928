package brokertest_test

import (
	"errors"
	"reflect"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/broker/brokertest"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func TestAFaultAffectsOnlyWhatItChooses(t *testing.T) {
	inBubble(t, 3, func(t *testing.T, c *brokertest.Cluster) {
		c.CreateTopic("other", 1)
		refused := kerr.TopicAuthorizationFailed
		for _, miss := range []brokertest.Fault{
			{Request: "Fetch"}, {Request: "Produce", Topic: "other"},
			{ClientID: "other"}, {Request: "Produce", Node: c.Leader("t", 0)%3 + 1},
		} {
			miss.Code = refused.Code
			c.Inject(miss)
		}
		client := connect(t, c, through(c)...)
		must(t, send(t, client, "a"))

		hit := c.Inject(brokertest.Fault{Request: "produce", Topic: "t", Code: refused.Code})
		if err := send(t, client, "b"); !errors.Is(err, refused) || hit.Hits() != 1 {
			t.Fatalf("got %v after %d hits", err, hit.Hits())
		}
		hit.Remove()
		must(t, send(t, client, "c"))
	})
}

func TestAnIdempotentProducerOutlastsErrorsDelaysAndLostAnswers(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, c *brokertest.Cluster) {
		client := connect(t, c, through(c)...)
		errs := c.Inject(brokertest.Fault{Request: "Produce", Code: kerr.NotEnoughReplicas.Code, Times: 2})
		lost := c.Inject(brokertest.Fault{Request: "Produce", LoseAnswer: true, Times: 1})
		must(t, send(t, client, "a"))
		if errs.Hits() != 2 || lost.Hits() != 1 {
			t.Errorf("%d errors and %d lost answers", errs.Hits(), lost.Hits())
		}
		c.Inject(brokertest.Fault{Request: "Produce", Delay: 3 * time.Second})
		began := time.Now()
		must(t, send(t, client, "b"))
		if took := time.Since(began).Round(time.Second); took != 3*time.Second {
			t.Errorf("it took %v", took)
		}
		wantRecords(t, c, through(c), "a", "b")
	})
}

func TestALostAnswersRequestTakesEffect(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, c *brokertest.Cluster) {
		c.Inject(brokertest.Fault{Request: "Produce", LoseAnswer: true, Times: 1})
		must(t, send(t, connect(t, c, kgo.Dialer(c.Dial), kgo.DisableIdempotentWrite()), "a"))
		wantRecords(t, c, through(c), "a", "a")
	})
}

func TestAFaultReachesAConsumerThatHasAFetchSession(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, c *brokertest.Cluster) {
		client := connect(t, c, kgo.Dialer(c.Dial), kgo.ConsumeTopics("t"))
		time.Sleep(time.Minute)
		c.Inject(brokertest.Fault{Request: "Fetch", Topic: "t", Code: kerr.TopicAuthorizationFailed.Code, Times: 1})
		if err := client.PollFetches(t.Context()).Err(); !errors.Is(err, kerr.TopicAuthorizationFailed) {
			t.Errorf("got %v", err)
		}
	})
}

func TestAnAdminClientSeesTheErrorForItsOwnTopic(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, c *brokertest.Cluster) {
		c.Inject(brokertest.Fault{Request: "DeleteTopics", Code: kerr.PolicyViolation.Code})
		answers, err := kadm.NewClient(connect(t, c, through(c)...)).DeleteTopics(t.Context(), "t")
		must(t, err)
		if !errors.Is(answers["t"].Err, kerr.PolicyViolation) {
			t.Errorf("got %+v", answers)
		}
	})
}

// populate gives every list of a request one item.
func populate(v reflect.Value) {
	switch v.Kind() {
	case reflect.Struct:
		for field, value := range v.Fields() {
			if field.IsExported() && field.Name != "Version" {
				populate(value)
			}
		}
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		populate(v.Index(0))
	case reflect.Int16:
		v.SetInt(1) // acks, among others
	}
}

func hasCode(v reflect.Value, code int16) (found bool) {
	switch v.Kind() {
	case reflect.Struct:
		for field, value := range v.Fields() {
			found = found || field.Name == "ErrorCode" && value.Int() == int64(code) || field.IsExported() && hasCode(value, code)
		}
	case reflect.Slice:
		found = v.Len() > 0 && hasCode(v.Index(0), code)
	}
	return found
}

func TestEveryVersionOfEveryRequestCanBeRefused(t *testing.T) {
	inBubble(t, 1, func(t *testing.T, c *brokertest.Cluster) {
		conn, err := c.Dial(t.Context(), "tcp", c.Addrs()[0])
		must(t, err)
		client := nodetest.NewClient(t, conn)
		offered := client.Do(&kmsg.ApiVersionsRequest{}).(*kmsg.ApiVersionsResponse).ApiKeys
		c.Inject(brokertest.Fault{Code: kerr.PolicyViolation.Code})
		for _, api := range offered {
			for version := api.MinVersion; version <= api.MaxVersion; version++ {
				req := kmsg.RequestForKey(api.ApiKey)
				populate(reflect.ValueOf(req).Elem())
				req.SetVersion(version)
				if resp := client.Do(req); !hasCode(reflect.ValueOf(resp).Elem(), kerr.PolicyViolation.Code) {
					t.Errorf("%s v%d got %+v", kmsg.NameForKey(api.ApiKey), version, resp)
				}
			}
		}
	})
}
