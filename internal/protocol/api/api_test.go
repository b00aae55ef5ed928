package api_test

import (
	"encoding/binary"
	"errors"
	"io"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

func advertised(n *nodetest.Node) []kmsg.ApiVersionsResponseApiKey {
	return n.Do(&kmsg.ApiVersionsRequest{}).(*kmsg.ApiVersionsResponse).ApiKeys
}

// rawFrame frames any body as a request, whether or not it is one.
func rawFrame(key, version int16, body []byte) []byte {
	req := kmsg.RequestForKey(key)
	req.SetVersion(version)
	header := []byte{0, 0, 0, 0, byte(key >> 8), byte(key), byte(version >> 8), byte(version), 0, 0, 0, 0, 0xff, 0xff}
	if req.IsFlexible() {
		header = append(header, 0)
	}
	binary.BigEndian.PutUint32(header, uint32(len(header)-4+len(body)))
	return append(header, body...)
}

func TestAnUnknownApiVersionsIsAnsweredInVersionZero(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		_, _ = n.Conn.Write(rawFrame(18, 99, []byte("whatever it may hold")))
		frame := make([]byte, 4+4+2+4+6)
		_, err := io.ReadFull(n.Conn, frame)
		var got kmsg.ApiVersionsResponse
		if err = errors.Join(err, got.ReadFrom(frame[8:])); err != nil || frame[3] != 16 {
			t.Fatalf("got %x and %v", frame, err)
		}
		wantCode(t, "v99", got.ErrorCode, kerr.UnsupportedVersion)
		if got.ApiKeys[0].ApiKey != 18 || got.ApiKeys[0].MaxVersion != 5 {
			t.Errorf("got %+v", got)
		}
		if produce := advertised(n)[0]; produce.ApiKey != 0 || produce.MinVersion != 0 || produce.MaxVersion != 13 {
			t.Errorf("the same connection is then told %+v", produce)
		}
	})
}

func TestApiVersionsChecksWhoIsAskingForWhom(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		for _, c := range []struct {
			name    string
			cluster *string
			node    int32
			want    *kerr.Error
		}{
			{"a", nil, -1, nil}, {"a", new(n.Cluster.ID()), 1, nil},
			{"-", nil, -1, kerr.InvalidRequest}, {"a", nil, 1, kerr.InvalidRequest},
			{"a", new("other"), 1, kerr.RebootstrapRequired}, {"a", new(n.Cluster.ID()), 2, kerr.RebootstrapRequired},
		} {
			req := &kmsg.ApiVersionsRequest{
				Version: 5, ClientSoftwareName: c.name, ClientSoftwareVersion: "1", ClusterID: c.cluster, NodeID: c.node,
			}
			wantCode(t, c.name, n.Do(req).(*kmsg.ApiVersionsResponse).ErrorCode, c.want)
		}
	})
}

func TestEveryAdvertisedVersionIsAnsweredAndTheNextIsNot(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		for _, api := range advertised(n) {
			for version := api.MinVersion; version <= api.MaxVersion; version++ {
				req := kmsg.RequestForKey(api.ApiKey)
				if produce, ok := req.(*kmsg.ProduceRequest); ok {
					produce.Acks = 1
				}
				req.SetVersion(version)
				n.Do(req)
				if version > req.MaxVersion() {
					t.Errorf("%T v%d is unknown to the codec", req, version)
				}
			}
			c := n.Connect()
			_, _ = c.Conn.Write(rawFrame(api.ApiKey, api.MaxVersion+1, nil))
			if _, err := c.TryReceive(); !errors.Is(err, io.EOF) && api.ApiKey != kmsg.ApiVersions.Int16() {
				t.Errorf("%s v%d gave %v", kmsg.NameForKey(api.ApiKey), api.MaxVersion+1, err)
			}
		}
	})
}

func TestAbsurdCountsAreRefusedCheaply(t *testing.T) {
	counted := func(prefix string, count uint32, padding int) []byte {
		return append(binary.BigEndian.AppendUint32([]byte(prefix), count), make([]byte, padding)...)
	}
	const produce, topic = "\xff\xff\x00\x01\x00\x00\x00\x00", "\x00\x00\x00\x01\x00\x01t"
	for cause, frame := range map[string][]byte{
		"Produce v3 from client \\\"\\\": the request is cut short": rawFrame(0, 3, counted(produce, 1<<31-1, 100)),
		"Metadata v1 from client":                                   rawFrame(3, 1, counted("", 1<<31-1, 100)),
		"more than 200000 topics and partitions":                    rawFrame(0, 3, counted(produce+topic, 1<<20, 8<<20)),
		"Metadata request of":                                       rawFrame(3, 1, counted("", 4<<20, 8<<20)),
	} {
		onNode(t, func(t *testing.T, n *nodetest.Node) {
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			_, _ = n.Conn.Write(frame)
			if _, err := n.TryReceive(); !errors.Is(err, io.EOF) || !strings.Contains(n.Log(), cause) {
				t.Errorf("got %v, and the log lacks %q: %s", err, cause, n.Log())
			}
			runtime.ReadMemStats(&after)
			if after.TotalAlloc-before.TotalAlloc > uint64(2*len(frame)+1<<20) {
				t.Errorf("%s: %d bytes allocated %d", cause, len(frame), after.TotalAlloc-before.TotalAlloc)
			}
		})
	}
}

func TestAProduceFrameOfAHundredMebibytesPasses(t *testing.T) {
	onNode(t, func(t *testing.T, n *nodetest.Node) {
		const partitions = 100
		n.CreateTopic("wide", partitions)
		req := nodetest.ProduceRequest("wide", 0, nodetest.Batch(strings.Repeat("x", 1<<19-100)))
		first := req.Topics[0].Partitions[0]
		for first.Partition++; first.Partition < partitions; first.Partition++ {
			req.Topics[0].Partitions = append(req.Topics[0].Partitions, first)
		}
		for _, p := range n.Do(req).(*kmsg.ProduceResponse).Topics[0].Partitions {
			wantCode(t, "the produce", p.ErrorCode, nil)
		}
		if n.SentBytes < 99<<20 {
			t.Errorf("the frame had only %d bytes", n.SentBytes)
		}
	})
}

// FuzzRequests holds that no body of any request makes a node panic or stop
// serving others. The node's clean-up reports a panic.
func FuzzRequests(f *testing.F) {
	fetch := nodetest.FetchRequest("t", 0, 0)
	fetch.SessionEpoch = 0
	for _, req := range []kmsg.Request{nodetest.ProduceRequest("t", 0, nodetest.Batch("a")), fetch, deleteRecordsRequest("t", 0, 1)} {
		f.Add(uint8(req.Key()), uint8(req.GetVersion()), req.AppendTo(nil))
	}
	for _, api := range advertised(nodetest.Start(f)) {
		req := kmsg.RequestForKey(api.ApiKey)
		req.SetVersion(api.MaxVersion)
		f.Add(uint8(api.ApiKey), uint8(api.MaxVersion), req.AppendTo(nil))
	}
	f.Fuzz(func(t *testing.T, key, version uint8, body []byte) {
		if kmsg.RequestForKey(int16(key)) == nil {
			return
		}
		onNode(t, func(t *testing.T, n *nodetest.Node) {
			n.Produce("t", 0, "a")
			c := n.Connect()
			go func() { _, _ = io.Copy(io.Discard, c.Conn) }()
			_, _ = c.Conn.Write(rawFrame(int16(key), int16(version), body))
			synctest.Wait()
			if len(advertised(n)) == 0 {
				t.Error("the node stopped answering")
			}
		})
	})
}
