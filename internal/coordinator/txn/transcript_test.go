package txn

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/replica"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/testkit/transcript"
)

// A transcript has comments, commands, and indented under each command all that
// it caused. WHO is a producer id and epoch, as in 1/0.
//
//	init ID WHO|- TIMEOUT
//	add|verify|commit|abort ID WHO v1|v2 [PARTITION...]
//	markers [PARTITION=CODE...]   lets the waiting markers through, or fails them
//	wait|restart DURATION         restart stays down that long
//	disk full|free
//	age ID EPOCH                  skips to an epoch
//	describe ID
func TestTranscripts(t *testing.T) {
	transcript.Run(t, func(*testing.T) transcript.Machine {
		w := newWorld()
		return func(command string) []string {
			w.output = nil
			w.run(strings.Fields(command))
			return w.output
		}
	})
}

func parsed[T any](v T, err error) T {
	must(err)
	return v
}

func parseIdentity(text string) Identity {
	who := Nobody
	if text != "-" {
		parsed(fmt.Sscanf(text, "%d/%d", &who.ID, &who.Epoch))
	}
	return who
}

func verdict(err error) string {
	if err == nil {
		return "ok"
	}
	return kerr.TypedErrorForCode(errcode.Of(err)).Message
}

func (w *world) run(words []string) {
	switch args := words[1:]; words[0] {
	case "init":
		timeoutMs := int32(parsed(time.ParseDuration(args[2])).Milliseconds())
		w.showIdentity(w.identify(func() (Identity, error) { return w.initProducer(args[0], timeoutMs, parseIdentity(args[1])) }))
	case "markers":
		w.writeMarkers(func(m replica.Marker, p Partition) (err error) {
			name := fmt.Sprintf("%s-%d", p.Topic, p.Index)
			for _, arg := range args {
				if code, ok := strings.CutPrefix(arg, name+"="); ok {
					err = kerr.ErrorForCode(int16(parsed(strconv.Atoi(code))))
				}
			}
			w.printf("%s marker %d/%d to %s: %s", map[bool]string{true: "commit", false: "abort"}[m.Commit],
				m.ProducerID, m.ProducerEpoch, name, verdict(err))
			return err
		})
	case "wait":
		w.advance(parsed(time.ParseDuration(args[0])))
	case "restart":
		w.restart(len(w.batches), parsed(time.ParseDuration(args[0])))
		w.advance(0)
	case "disk":
		w.full = args[0] == "full"
	case "age":
		aged := w.entries[args[0]] // its epoch is forged, and may go back
		aged.Epoch = int16(parsed(strconv.Atoi(args[1])))
		must(w.store(args[0], aged.txnRecord))
	case "describe":
		d, err := w.describe(args[0])
		if err != nil {
			w.printf("%s", verdict(err))
		} else {
			w.printf("%d/%d %v%s, started at %d", d.ID, d.Epoch, d.State, showTopics(d.Topics), d.StartedAt)
		}
	default:
		w.runRequest(words[0], Producer{args[0], parseIdentity(args[1]), args[2] == "v2"}, args[3:])
	}
}

func (w *world) runRequest(verb string, p Producer, names []string) {
	var partitions []Partition
	for _, name := range names {
		topic, index, _ := strings.Cut(name, "-")
		partitions = append(partitions, Partition{topic, int32(parsed(strconv.Atoi(index)))})
	}
	switch verb {
	case "add":
		w.printf("%s", verdict(w.add(p, partitions)))
	case "verify":
		results := make([]error, len(partitions))
		if err := w.verify(p, partitions, results); err != nil {
			results = []error{err}
		}
		for _, err := range results {
			w.printf("%s", verdict(err))
		}
	case "commit", "abort":
		w.showIdentity(w.identify(func() (Identity, error) { return w.end(p, verb == "commit") }))
	default:
		panic("unknown command " + verb)
	}
}

func (w *world) showIdentity(who Identity, err error) {
	if err != nil {
		w.printf("%s", verdict(err))
	} else {
		w.printf("ok, as %d/%d", who.ID, who.Epoch)
	}
}

func TestATransactionAtItsLimitsFitsInOneBatch(t *testing.T) {
	for name, partition := range map[string]func(i int) Partition{
		"many partitions": func(i int) Partition { return Partition{"t", int32(i)} },
		"long names":      func(i int) Partition { return Partition{fmt.Sprintf("%0249d", i), 0} },
	} {
		w, id := newWorld(), strings.Repeat("x", maxIDBytes)
		p := Producer{id, parsed(w.identify(func() (Identity, error) { return w.initProducer(id, 1000, Nobody) })), true}
		var err error
		for i := 0; err == nil; i += 1000 {
			var more []Partition
			for j := range 1000 {
				more = append(more, partition(i+j))
			}
			err = w.add(p, more)
		}
		count := len(w.entries[id].partitions)
		parsed(w.end(p, true))
		if size := len(w.batches[len(w.batches)-1]); verdict(err) != "POLICY_VIOLATION" ||
			!slices.Contains([]int{2000, maxPartitions}, count) || size > 600<<10 {
			t.Errorf("%s: got %v after %d partitions, whose record takes %d bytes", name, err, count, size)
		}
	}
}

func TestARecordThatCannotBeReadStopsTheLoad(t *testing.T) {
	future := (&txnRecord{}).encode()
	future[1] = valueVersion + 1
	strange := batch.NewBuilder()
	strange.Add(0, []byte{0, 9, 0, 0}, nil)
	for name, b := range map[string]batch.Batch{
		"cut short": record("a", []byte{0, 1, 0}, 0), "a later version": record("a", future, 0),
		"an unknown state": record("a", (&txnRecord{state: 9}).encode(), 0), "an unknown key": strange.Build(),
	} {
		if newWorld().Replay(b) == nil {
			t.Errorf("%s: it was accepted", name)
		}
	}
	must(newWorld().Replay(batch.NewMarker(1, 0, true, 0, 0)))
}
