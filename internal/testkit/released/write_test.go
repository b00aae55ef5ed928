package released

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/pawlmq/pawl/internal/testkit/nodetest"
)

var (
	binary  = flag.String("binary", "", "the released `program` with which TestWrite fills new data directories")
	release = flag.String("release", "", "the `name` of that release, for its folder in testdata")
)

func TestWriteTheDirectoriesOfARelease(t *testing.T) {
	if *binary == "" || *release == "" {
		t.Skip("it runs once for each release, with -binary and -release")
	}
	for kind, size := range map[string]int32{"node": 1, "cluster": 3} {
		for ending, signal := range map[string]syscall.Signal{"stopped": syscall.SIGTERM, "killed": syscall.SIGKILL} {
			t.Run(kind+"-"+ending, func(t *testing.T) {
				write(t, size, signal, filepath.Join("testdata", *release, kind+"-"+ending+archiveSuffix))
			})
		}
	}
}

func write(t *testing.T, size int32, ending syscall.Signal, archive string) {
	nodes := newProcesses(t, size)
	c := nodes.start("log.cleaner.backoff.ms=100")
	c.fillMetadata()
	if size > 1 {
		c.churnMetadata()
	}
	c.fillLogs()
	c.fillGroup()
	c.fillFinishedTransactions()
	c.fillSchedule()
	nodes.end(syscall.SIGTERM)

	// The second run writes no checkpoint, so a kill leaves all that it wrote in the logs' tails.
	c = nodes.start("log.flush.offset.checkpoint.interval.ms=3600000", "auto.leader.rebalance.enable=false")
	c.leaveTransactionOpen()
	c.produceOrders("second")
	segments := nodes.readSegments(ordersTopic)
	for n := range 5 {
		c.produceOrders(fmt.Sprint("late-", n))
	}
	m := manifest{Peers: nodes.peers, Lasting: c.lastingFacts(), Fleeting: c.fleetingFacts()}
	nodes.end(ending)
	m.StoppedAt = time.Now().UTC()
	if ending == syscall.SIGKILL {
		dropUnsynced(t, segments)
	}

	data, err := json.MarshalIndent(m, "", "\t")
	must(t, err)
	must(t, os.WriteFile(filepath.Join(nodes.dir, manifestFile), data, 0o600))
	checkKindsOfFile(t, nodes.dir, size > 1, ending == syscall.SIGKILL)
	pack(t, nodes.dir, archive)
}

// dropUnsynced truncates segments as a power cut may, and a kill does not. Batches that were also written to
// @redo were not fsynced in their segment, so the segment loses them.
func dropUnsynced(t *testing.T, before map[string][]byte) {
	dropped := 0
	for path, old := range before {
		redo, err := os.ReadFile(filepath.Join(path, "..", "..", "@redo"))
		must(t, err)
		now, err := os.ReadFile(path)
		must(t, err)
		if len(now) == len(old) { // this release buffers its appends, so the kill has lost all five late batches
			dropped += 5
			continue
		}
		// The five late batches are of one size.
		kept, batchSize := len(now), (len(now)-len(old))/5
		for kept > len(old) && bytes.Contains(redo, now[kept-batchSize:kept]) {
			kept -= batchSize
		}
		must(t, os.Truncate(path, int64(kept)))
		dropped += (len(now) - kept) / batchSize
	}
	t.Logf("%d batches are in @redo alone", dropped)
	if dropped == 0 {
		t.Fatal("no log shared an fsync")
	}
}

func checkKindsOfFile(t *testing.T, dir string, cluster, killed bool) {
	patterns := []string{
		"pawl.format", "logs/@checkpoint", "logs/compacted-*/*-*-*.log", "logs/*/*.idx", "logs/*/*.aborted", "logs/*/*.start",
		"schedule/*/manifest", "schedule/*/*.v1",
	}
	if cluster {
		patterns = append(patterns, "pawl.member", "pawl.run", "logs/directory.id",
			"etcd/member.json", "etcd/member/wal/*.wal", "etcd/member/snap/*.snap")
	} else {
		patterns = append(patterns, "metadata.journal")
	}
	if killed {
		patterns = append(patterns, "logs/@redo")
	}
	for _, pattern := range patterns {
		if found, _ := filepath.Glob(filepath.Join(dataDir(dir, 1), pattern)); len(found) == 0 {
			t.Errorf("the release wrote no %s", pattern)
		}
	}
}

// processes are the release's nodes.
type processes struct {
	t       *testing.T
	dir     string
	peers   string
	addrs   []string
	running []*exec.Cmd
}

func newProcesses(t *testing.T, size int32) *processes {
	p := &processes{t: t, dir: filepath.Join(os.TempDir(), "pawl-release")}
	must(t, os.Mkdir(p.dir, 0o700))
	t.Cleanup(func() {
		p.end(syscall.SIGKILL)
		must(t, os.RemoveAll(p.dir))
	})
	var peers []string
	for id := range size {
		p.addrs = append(p.addrs, nodetest.FreeAddress(t))
		peers = append(peers, fmt.Sprintf("%d=%s", id+1, nodetest.FreeAddress(t)))
	}
	if size > 1 {
		p.peers = strings.Join(peers, ",")
	}
	return p
}

func (p *processes) start(settings ...string) client {
	for i, addr := range p.addrs {
		args := []string{"serve", "--node-id", fmt.Sprint(i + 1), "--data", dataDir(p.dir, int32(i+1)), "--listen", addr, "--http", "off"}
		if p.peers != "" {
			args = append(args, "--peers", p.peers)
		}
		for _, setting := range slices.Concat(settings, []string{
			"offsets.topic.num.partitions=3", "transaction.state.log.num.partitions=3",
		}) {
			args = append(args, "--set", setting)
		}
		cmd := exec.Command(*binary, args...)
		cmd.Stderr = p.t.Output()
		must(p.t, cmd.Start())
		p.running = append(p.running, cmd)
	}
	c := connect(p.t, kgo.SeedBrokers(p.addrs...), kgo.ProducerLinger(20*time.Millisecond))
	c.eventually("every node", func() error {
		brokers, err := c.admin.ListBrokers(c.ctx)
		if err == nil && len(brokers) < len(p.addrs) {
			err = fmt.Errorf("only %v are live", brokers.NodeIDs())
		}
		return err
	})
	c.awaitFullISRs()
	return c
}

// end signals all nodes at once.
func (p *processes) end(signal syscall.Signal) {
	for _, cmd := range p.running {
		must(p.t, cmd.Process.Signal(signal))
	}
	for _, cmd := range p.running {
		err := cmd.Wait()
		if signal == syscall.SIGTERM {
			must(p.t, err)
		}
	}
	p.running = nil
}

// readSegments returns the contents of a topic's segments on all nodes, by path.
func (p *processes) readSegments(topic string) map[string][]byte {
	paths, err := filepath.Glob(filepath.Join(p.dir, "*", "logs", topic+"-*", "*.log"))
	must(p.t, err)
	segments := map[string][]byte{}
	for _, path := range paths {
		segments[path], err = os.ReadFile(path)
		must(p.t, err)
	}
	return segments
}
