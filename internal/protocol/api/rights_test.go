package api_test

import (
	"bytes"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

// onGuardedNode has the super user admin, the nodes' user node, and ann. The
// node's own Client is admin.
func onGuardedNode(t *testing.T, test func(*testing.T, *nodetest.Node)) {
	synctest.Test(t, func(t *testing.T) {
		n := nodetest.Start(t, "listeners=SASL_PLAINTEXT://:9092", "sasl.enabled.mechanisms=PLAIN",
			"super.users=User:admin", "offsets.topic.num.partitions=1",
			`sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required
				username=node password=node-secret user_admin=admin-secret user_ann=ann-secret;`)
		n.Client = connectAs(t, n, "admin")
		test(t, n)
	})
}

func connectAs(t *testing.T, n *nodetest.Node, user string) *nodetest.Client {
	c := n.Connect()
	c.Do(&kmsg.SASLHandshakeRequest{Version: 1, Mechanism: "PLAIN"})
	resp := c.Do(&kmsg.SASLAuthenticateRequest{Version: 2, SASLAuthBytes: []byte("\x00" + user + "\x00" + user + "-secret")})
	wantCode(t, "logging in", resp.(*kmsg.SASLAuthenticateResponse).ErrorCode, nil)
	return c
}

// errorCodes returns every code in a response, in order.
func errorCodes(v reflect.Value) (codes []int16) {
	switch v = reflect.Indirect(v); v.Kind() {
	case reflect.Struct:
		for i := range v.NumField() {
			if v.Type().Field(i).Name == "ErrorCode" {
				codes = append(codes, int16(v.Field(i).Int()))
			}
			codes = append(codes, errorCodes(v.Field(i))...)
		}
	case reflect.Slice:
		for i := range v.Len() {
			codes = append(codes, errorCodes(v.Index(i))...)
		}
	default:
	}
	return codes
}

func codesOf(c *nodetest.Client, req kmsg.Request) []int16 {
	return errorCodes(reflect.ValueOf(c.Do(req)))
}

func TestOnlyThoseWithTheRightGetPastEachGuard(t *testing.T) {
	onGuardedNode(t, func(t *testing.T, n *nodetest.Node) {
		id := n.CreateTopic("t", 1)
		n.Do(&kmsg.FindCoordinatorRequest{CoordinatorKey: "g"})
		follow := nodetest.FetchRequest("t", 0)
		follow.ReplicaID, follow.ReplicaState.ID, follow.Topics[0].TopicID = 2, 2, id
		const topic, broker = kmsg.ConfigResourceTypeTopic, kmsg.ConfigResourceTypeBroker
		cluster, ofTopic := kerr.ClusterAuthorizationFailed, kerr.TopicAuthorizationFailed
		users := map[string]*nodetest.Client{"admin": n.Client, "node": connectAs(t, n, "node"), "ann": connectAs(t, n, "ann")}
		for _, c := range []struct {
			req     kmsg.Request
			refusal *kerr.Error
			nodeMay bool
			since   int16
		}{
			{follow, cluster, true, 0},
			{
				&kmsg.WriteTxnMarkersRequest{
					Markers: []kmsg.WriteTxnMarkersRequestMarker{
						{ProducerID: 7, Topics: []kmsg.WriteTxnMarkersRequestMarkerTopic{{Topic: "t", Partitions: []int32{0}}}},
					},
				}, cluster, true, 0,
			},
			{&kmsg.AddPartitionsToTxnRequest{}, cluster, true, 4},
			{
				&kmsg.AlterUserSCRAMCredentialsRequest{
					Upsertions: []kmsg.AlterUserSCRAMCredentialsRequestUpsertion{upsertion("bob", 1)},
				}, cluster, false, 0,
			},
			{
				&kmsg.AlterClientQuotasRequest{
					Entries: []kmsg.AlterClientQuotasRequestEntry{{Entity: []kmsg.AlterClientQuotasRequestEntryEntity{{Type: "user"}}}},
				}, cluster, false, 0,
			},
			{&kmsg.AlterConfigsRequest{Resources: []kmsg.AlterConfigsRequestResource{{ResourceType: broker}}}, cluster, false, 0},
			{
				&kmsg.AlterConfigsRequest{
					Resources: []kmsg.AlterConfigsRequestResource{{ResourceType: topic, ResourceName: meta.TransactionsTopic}},
				}, ofTopic, false, 0,
			},
			{
				&kmsg.IncrementalAlterConfigsRequest{
					Resources: []configEdits{editsOf(broker, "1", setTo("log.retention.ms", "1"))},
				}, cluster, false, 0,
			},
			{
				&kmsg.IncrementalAlterConfigsRequest{
					Resources: []configEdits{editsOf(topic, meta.OffsetsTopic, setTo("cleanup.policy", "delete"))},
				}, ofTopic, false, 0,
			},
			{&kmsg.CreateTopicsRequest{Topics: []creatable{assigned("placed", map[int32][]int32{0: {1}})}}, cluster, false, 0},
			{&kmsg.CreateTopicsRequest{Topics: []creatable{counted(meta.TransactionsTopic, 1, 1)}}, ofTopic, false, 0},
			{
				&kmsg.CreatePartitionsRequest{
					Topics: []kmsg.CreatePartitionsRequestTopic{
						{Topic: "t", Count: 2, Assignment: []kmsg.CreatePartitionsRequestTopicAssignment{{Replicas: []int32{1}}}},
					},
				}, cluster, false, 0,
			},
			{
				&kmsg.CreatePartitionsRequest{
					Topics: []kmsg.CreatePartitionsRequestTopic{{Topic: meta.OffsetsTopic, Count: 2}},
				}, ofTopic, false, 0,
			},
			{
				&kmsg.AlterPartitionAssignmentsRequest{
					Topics: []kmsg.AlterPartitionAssignmentsRequestTopic{
						{Topic: "t", Partitions: []kmsg.AlterPartitionAssignmentsRequestTopicPartition{{}}},
					},
				}, cluster, false, 0,
			},
			{&kmsg.ElectLeadersRequest{Topics: []kmsg.ElectLeadersRequestTopic{{Topic: "t", Partitions: []int32{0}}}}, cluster, false, 0},
			{&kmsg.UnregisterBrokerRequest{BrokerID: 9}, cluster, false, 0},
		} {
			api := advertised(n)[slices.IndexFunc(advertised(n), func(a kmsg.ApiVersionsResponseApiKey) bool {
				return a.ApiKey == c.req.Key()
			})]
			for version := c.since; version <= api.MaxVersion; version++ {
				for user, client := range users {
					c.req.SetVersion(version)
					codes := codesOf(client, c.req)
					if may := user == "admin" || user == "node" && c.nodeMay; slices.Contains(codes, c.refusal.Code) == may {
						t.Errorf("%T v%d from %s gave %v", c.req, version, user, codes)
					}
				}
			}
		}
	})
}

func TestARefusedItemChangesNothingAndSparesTheOthers(t *testing.T) {
	onGuardedNode(t, func(t *testing.T, n *nodetest.Node) {
		ann := connectAs(t, n, "ann")
		created := codesOf(ann, &kmsg.CreateTopicsRequest{
			Version: 7, Topics: []creatable{assigned("placed", map[int32][]int32{0: {1}}), counted("t", 1, 1)},
		})
		altered := codesOf(ann, &kmsg.IncrementalAlterConfigsRequest{Resources: []configEdits{
			editsOf(kmsg.ConfigResourceTypeBroker, "", setTo("log.retention.ms", "1")),
			editsOf(kmsg.ConfigResourceTypeTopic, "t", setTo("retention.ms", "5")),
		}})
		if want := []int16{0, kerr.ClusterAuthorizationFailed.Code}; !slices.Equal(created, want) || !slices.Equal(altered, want) {
			t.Errorf("got %v and %v", created, altered)
		}
		if n.Cluster.Topic("placed") != nil || len(n.Cluster.Settings(meta.AllNodes)) > 0 ||
			n.Cluster.Topic("t").Settings["retention.ms"] != "5" {
			t.Error("the metadata does not match the answers")
		}
	})
}

func TestNoUserWritesToTheCoordinatorsTopics(t *testing.T) {
	onGuardedNode(t, func(t *testing.T, n *nodetest.Node) {
		n.Do(&kmsg.FindCoordinatorRequest{CoordinatorKey: "g"})
		ann := connectAs(t, n, "ann")
		for _, req := range []kmsg.Request{
			nodetest.ProduceRequest(meta.OffsetsTopic, 0, nodetest.Batch("x")), deleteRecordsRequest(meta.OffsetsTopic, 0, -1),
			&kmsg.DeleteTopicsRequest{TopicNames: []string{meta.OffsetsTopic}}, ann.Producer("id", false).AddRequest(meta.OffsetsTopic, 0),
			&kmsg.CreateTopicsRequest{Topics: []creatable{counted(meta.ScheduleTopicPrefix+meta.OffsetsTopic, -1, -1)}},
		} {
			if codes := codesOf(ann, req); slices.Max(codes) == 0 && slices.Min(codes) == 0 {
				t.Errorf("%T succeeded", req)
			}
		}
	})
}

func TestEveryRequestTypeIsAnsweredAfterALoginAndOnlyThreeBefore(t *testing.T) {
	onGuardedNode(t, func(t *testing.T, n *nodetest.Node) {
		ann := connectAs(t, n, "ann")
		for _, api := range advertised(n) {
			req := kmsg.RequestForKey(api.ApiKey)
			if produce, ok := req.(*kmsg.ProduceRequest); ok {
				produce.Acks = 1
			}
			req.SetVersion(api.MaxVersion)
			ann.Do(req)
			unauthenticated := n.Connect()
			unauthenticated.Send(req)
			open := slices.Contains([]kmsg.Key{kmsg.ApiVersions, kmsg.SASLHandshake, kmsg.SASLAuthenticate}, kmsg.Key(api.ApiKey))
			if _, err := unauthenticated.TryReceive(); (err == nil) != open {
				t.Errorf("%T before a login gave %v", req, err)
			}
		}
	})
}

func TestAQuotaFollowsItsUser(t *testing.T) {
	onGuardedNode(t, func(t *testing.T, n *nodetest.Node) {
		n.CreateTopic("t", 1)
		succeed(t, codesOf(n.Client, &kmsg.AlterClientQuotasRequest{Entries: []kmsg.AlterClientQuotasRequestEntry{{
			Entity: []kmsg.AlterClientQuotasRequestEntryEntity{{Type: "user", Name: new("ann")}},
			Ops:    []quotaOp{{Key: "producer_byte_rate", Value: 1000}},
		}}})...)
		for user, want := range map[string]bool{"ann": true, "admin": false} {
			resp := connectAs(t, n, user).Do(nodetest.ProduceRequest("t", 0,
				nodetest.Batch(strings.Repeat("x", 20_000)))).(*kmsg.ProduceResponse)
			if wait := time.Duration(resp.ThrottleMillis) * time.Millisecond; (wait > 0) != want {
				t.Errorf("%s must wait %v", user, wait)
			}
		}
	})
}

func TestSecretsAreInNoAnswerAndNoLog(t *testing.T) {
	onGuardedNode(t, func(t *testing.T, n *nodetest.Node) {
		resp := n.Do(&kmsg.DescribeConfigsRequest{
			Version: 4, IncludeSynonyms: true,
			Resources: []kmsg.DescribeConfigsRequestResource{configsOf(kmsg.ConfigResourceTypeBroker, "1")},
		})
		configs := resp.(*kmsg.DescribeConfigsResponse).Resources[0].Configs
		jaas := configs[slices.IndexFunc(configs, func(c kmsg.DescribeConfigsResponseResourceConfig) bool {
			return c.Name == "sasl.jaas.config"
		})]
		if !jaas.IsSensitive || jaas.Value != nil || jaas.ConfigType != kmsg.ConfigTypePassword {
			t.Errorf("got %+v", jaas)
		}
		answers := resp.AppendTo(nil)
		answers = n.Do(&kmsg.IncrementalAlterConfigsRequest{
			Resources: []configEdits{editsOf(kmsg.ConfigResourceTypeBroker, "1", setTo("ssl.key.password", "a-secret"))},
		}).AppendTo(answers)
		for _, token := range []string{"\x00ann\x00wrong-secret", "ann ann-secret"} {
			c := n.Connect()
			c.Do(&kmsg.SASLHandshakeRequest{Version: 1, Mechanism: "PLAIN"})
			answers = c.Do(&kmsg.SASLAuthenticateRequest{SASLAuthBytes: []byte(token)}).AppendTo(answers)
			_, _ = c.TryReceive() // the log is written before the connection ends
		}
		if log := n.Log(); bytes.Contains(answers, []byte("-secret")) || strings.Contains(log, "-secret") ||
			strings.Count(log, "its login failed") != 2 {
			t.Errorf("the answers: %q\nthe log: %s", answers, log)
		}
	})
}

func upsertion(user string, mechanism int8) kmsg.AlterUserSCRAMCredentialsRequestUpsertion {
	return kmsg.AlterUserSCRAMCredentialsRequestUpsertion{
		Name: user, Mechanism: mechanism, Iterations: 4096, Salt: []byte("salt"), SaltedPassword: make([]byte, 32*int(mechanism)),
	}
}

func TestCredentialsAreCheckedOneUserAtATimeAndOutlastARestart(t *testing.T) {
	type (
		set    = kmsg.AlterUserSCRAMCredentialsRequestUpsertion
		remove = kmsg.AlterUserSCRAMCredentialsRequestDeletion
	)
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		alter := func(deletions []remove, upsertions ...set) string {
			return fmt.Sprint(codesOf(n.Client, &kmsg.AlterUserSCRAMCredentialsRequest{Deletions: deletions, Upsertions: upsertions}))
		}
		describe := func(users ...string) (got string) {
			req := &kmsg.DescribeUserSCRAMCredentialsRequest{}
			for _, user := range users {
				req.Users = append(req.Users, kmsg.DescribeUserSCRAMCredentialsRequestUser{Name: user})
			}
			for _, result := range n.Do(req).(*kmsg.DescribeUserSCRAMCredentialsResponse).Results {
				got += fmt.Sprintf("[%s %d", result.User, result.ErrorCode)
				for _, info := range result.CredentialInfos {
					got += fmt.Sprintf(" %d:%d", info.Mechanism, info.Iterations)
				}
				got += "]"
			}
			return got
		}
		few, many, empty, short := upsertion("few", 1), upsertion("many", 1), upsertion("empty", 2), upsertion("short", 2)
		few.Iterations, many.Iterations, empty.SaltedPassword, short.SaltedPassword = 4095, 16385, nil, make([]byte, 18)
		for _, c := range [][2]string{
			{alter(nil, upsertion("a/b", 1), upsertion("c", 2), upsertion("twice", 1), upsertion("twice", 2)), "[0 0 92]"},
			{
				alter(nil, upsertion("", 1), upsertion("x", 3), few, many, empty,
					upsertion(strings.Repeat("x", 256), 1), upsertion("\xff", 1)), "[93 33 93 93 93 93 93]",
			},
			{alter(nil, short), "[0]"},
			{alter([]remove{{Name: "short", Mechanism: 2}}), "[0]"},
			{alter([]remove{{Name: "c", Mechanism: 1}}, upsertion("a/b", 2)), "[91 0]"},
			{alter([]remove{{Name: "c", Mechanism: 2}}, upsertion("c", 1)), "[92]"},
			{describe("c", "nobody", "a/b", "a/b"), "[c 0 2:4096][nobody 91][a/b 92]"},
			{alter([]remove{{Name: "c", Mechanism: 2}}), "[0]"},
		} {
			if c[0] != c[1] {
				t.Errorf("got %s, want %s", c[0], c[1])
			}
		}
		n = n.Restart()
		if describe() != "[a/b 0 1:4096 2:4096]" {
			t.Errorf("after a restart: %s", describe())
		}
	})
}

func TestSASLIsOutOfOrderOnAListenerWithoutIt(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		for _, req := range []kmsg.Request{&kmsg.SASLHandshakeRequest{Mechanism: "PLAIN"}, &kmsg.SASLAuthenticateRequest{}} {
			wantCode(t, kmsg.NameForKey(req.Key()), codesOf(n.Client, req)[0], kerr.IllegalSaslState)
		}
	})
}
