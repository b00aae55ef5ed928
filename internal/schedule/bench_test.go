package schedule

import (
	"log/slog"
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/pawlmq/pawl/internal/schedule/index"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/storage/batch"
	"github.com/pawlmq/pawl/internal/storage/commitlog"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// A benchRole is a log that commits what is appended at once.
type benchRole struct{ log *commitlog.Log }

var benchSettings = settings.Topic{MaxMessageBytes: 1 << 20, SegmentBytes: 1 << 30}

func (s benchRole) HighWatermark() commitlog.Position        { return s.log.End() }
func (benchRole) Settings() *settings.Topic                  { return &benchSettings }
func (benchRole) leading() int32                             { return 0 }
func (s benchRole) deleteBefore(_ int32, offset int64) error { return s.log.DeleteBefore(offset) }

func (s benchRole) append(epoch int32, b batch.Batch) error {
	_, err := s.log.Append(b, commitlog.FromCoordinator, epoch, 0)
	return err
}

// BenchmarkEngine takes a million records of 100 bytes through each stage, on the
// real disk. The module in bench/ measures the whole broker.
func BenchmarkEngine(b *testing.B) {
	const count, batchRecords, start = 1_000_000, 5000, 2e12
	for _, ids := range []bool{false, true} {
		for _, stage := range []string{"screen", "index", "deliver"} {
			b.Run(stage+"/ids="+strconv.FormatBool(ids), func(b *testing.B) {
				must := func(err error) {
					if err != nil {
						b.Fatal(err)
					}
				}
				timed := func(name string, f func()) {
					if name == stage {
						b.StartTimer()
					}
					f()
					b.StopTimer()
				}
				b.StopTimer()
				for range b.N {
					now, logger := int64(start), slog.New(slog.DiscardHandler)
					store, err := commitlog.OpenStore(vfs.Disk, b.TempDir(), commitlog.Options{
						MaxOpenFiles: 64, NoSync: true, Logger: logger,
					})
					must(err)
					open := func(name string) partition {
						log, err := store.Open(name, commitlog.Config{})
						must(err)
						log.BeginEpoch(0)
						return partition{benchRole{log}, log}
					}
					e := &engine{
						shared:        &shared{sizes: standardSizes, clock: clockAt(&now)},
						scheduleTopic: open("schedule"), target: open("target"),
						dir: index.Dir{FS: vfs.Disk, Path: b.TempDir()}, logger: logger,
					}
					for first := 0; first < count; first += batchRecords {
						records := benchBatch(first, batchRecords, now, ids)
						timed("screen", func() { _, _, err = screenRecords(records, rulesOf(&benchSettings), now, never) })
						must(err)
						must(e.scheduleTopic.append(0, records))
					}
					work := func() {
						for out := (outcome{more: true}); out.more || out.next <= now || out.awaitsTarget; {
							out, err = e.round(0)
							must(err)
						}
					}
					if stage != "screen" {
						timed("index", work)
					}
					now += 1e9
					if stage == "deliver" {
						timed("deliver", work)
					}
					must(store.Close())
				}
				b.ReportMetric(float64(b.Elapsed().Nanoseconds())/count/float64(b.N), "ns/record")
			})
		}
	}
}

// benchBatch returns records that are due in about the order of their offsets.
func benchBatch(first, count int, now int64, ids bool) batch.Batch {
	builder, value := batch.NewBuilder(), make([]byte, 100)
	for i := first; i < first+count; i++ {
		headers := []batch.Header{{Key: deliverAt, Value: strconv.AppendInt(nil, now+1e6+int64(i)+rand.Int64N(50_000), 10)}}
		if ids {
			headers = append(headers, batch.Header{Key: scheduleID, Value: strconv.AppendInt(nil, int64(i), 10)})
		}
		builder.Add(now, nil, value, headers...)
	}
	return builder.Build()
}
