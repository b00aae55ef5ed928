package clients

import (
	"errors"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/compat/internal/pawl"
)

func TestASignalAnswersAParkedFetchAndExitsCleanly(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGINT} {
		t.Run(signal.String(), func(t *testing.T) {
			node := pawl.Start(t, pawl.Options{})
			producer := franz(t, node, kgo.AllowAutoTopicCreation(), kgo.DefaultProduceTopic("few"))
			if err := producer.ProduceSync(pawl.Bounded(t), kgo.StringRecord("too little")).FirstErr(); err != nil {
				t.Fatal(err)
			}
			conn, request := dial(t, node), fetchFromStart("few", 11)
			request.MinBytes, request.MaxWaitMillis = 1<<20, int32(time.Hour.Milliseconds())
			if err := errors.Join(conn.Send(request), conn.SetReadDeadline(time.Now().Add(time.Second))); err != nil {
				t.Fatal(err)
			}
			if _, err := conn.Receive(request); !errors.Is(err, os.ErrDeadlineExceeded) {
				t.Fatalf("the fetch did not park: its answer came with error %v", err)
			}

			node.Stop(signal)

			if err := conn.SetReadDeadline(time.Now().Add(time.Minute)); err != nil {
				t.Fatal(err)
			}
			answer, err := conn.Receive(request)
			if err != nil {
				t.Fatalf("the parked fetch got no answer: %v", err)
			}
			if got := answer.(*kmsg.FetchResponse).Topics[0].Partitions[0]; got.ErrorCode != 0 || len(got.RecordBatches) == 0 {
				t.Errorf("the parked fetch got error %d and %d bytes, want the record that there was",
					got.ErrorCode, len(got.RecordBatches))
			}
			node.Restart()
			if got := consume(t, node, 1, "few"); string(got[0].Value) != "too little" {
				t.Errorf("after a restart the topic holds %q", got[0].Value)
			}
		})
	}
}
