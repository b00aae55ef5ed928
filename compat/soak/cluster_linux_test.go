package soak

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/compat/internal/process"
)

const (
	patience = 2 * time.Minute
	// clients stands for the tests' own end of the bridge, in the place of a node's id.
	clients = 100
)

var (
	nodeIDs   = []int{1, 2, 3}
	readyLine = regexp.MustCompile(`(?m)^Kafka: \S+\n`)
)

func ip(id int) string { return fmt.Sprintf("10.99.0.%d", id) }

func others(id int) []int {
	return slices.DeleteFunc(slices.Clone(nodeIDs), func(other int) bool { return other == id })
}

func addrs(ids ...int) (addresses []string) {
	for _, id := range ids {
		addresses = append(addresses, ip(id)+":9092")
	}
	return addresses
}

// A cluster is three hosts on a bridge, each with a node.
type cluster struct {
	t     testing.TB
	dir   string
	flags []string
	hosts map[int]*process.Process // each keeps a namespace alive
	nodes map[int]*process.Process // those that were started and not ended
}

func startCluster(t testing.TB, flags ...string) *cluster {
	c := &cluster{t: t, dir: t.TempDir(), flags: flags, hosts: map[int]*process.Process{}, nodes: map[int]*process.Process{}}
	c.run(exec.Command("ip", "-batch", "-"), "link set lo up", "link add bridge0 type bridge",
		"addr add "+ip(clients)+"/24 dev bridge0", "link set bridge0 up")
	t.Cleanup(c.close)
	for _, id := range nodeIDs {
		host, err := process.Start(exec.Command("unshare", "--net", "sh", "-c", "echo apart; exec sleep infinity"),
			filepath.Join(c.dir, "hosts.log"))
		c.must(err)
		c.hosts[id] = host
		_, err = host.AwaitOutput(regexp.MustCompile("apart"), patience)
		c.must(err)
		c.run(exec.Command("ip", "-batch", "-"),
			fmt.Sprintf("link add host%d type veth peer name eth0 netns %d", id, host.Pid()),
			fmt.Sprintf("link set host%d master bridge0 up", id))
		c.run(c.on(id, "ip", "-batch", "-"), "link set lo up", "addr add "+ip(id)+"/24 dev eth0", "link set eth0 up")
		c.run(c.on(id, "nft", "-f", "-"), "add table ip faults", "add chain ip faults input { type filter hook input priority 0; }")
	}
	c.heal()
	c.awaitReady()
	return c
}

func (c *cluster) close() {
	for _, id := range nodeIDs {
		if node := c.nodes[id]; node != nil {
			node.Kill()
		}
		if host := c.hosts[id]; host != nil {
			_ = exec.Command("ip", "link", "delete", fmt.Sprint("host", id)).Run() // a failed start may not have made it
			host.Kill()
		}
		if c.t.Failed() {
			lines := strings.SplitAfter(c.log(id), "\n")
			c.t.Logf("the end of node %d's log:\n%s", id, strings.Join(lines[max(0, len(lines)-*logLines):], ""))
		}
	}
	c.run(exec.Command("ip", "link", "delete", "bridge0"))
}

func (c *cluster) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

func (c *cluster) on(id int, args ...string) *exec.Cmd {
	return exec.Command("nsenter", append([]string{"--target", strconv.Itoa(c.hosts[id].Pid()), "--net"}, args...)...)
}

func (c *cluster) run(cmd *exec.Cmd, input ...string) {
	c.t.Helper()
	cmd.Stdin = strings.NewReader(strings.Join(input, "\n") + "\n")
	if out, err := cmd.CombinedOutput(); err != nil {
		c.t.Fatalf("%v with %q: %v\n%s", cmd.Args, input, err, out)
	}
}

func (c *cluster) dataDir(id int) string { return filepath.Join(c.dir, fmt.Sprint("node", id)) }

func (c *cluster) log(id int) string {
	text, _ := os.ReadFile(c.dataDir(id) + ".log") // there is none before its first start
	return string(text)
}

// start starts a node without waiting for it to be ready, since it may need the other nodes.
func (c *cluster) start(id int) {
	peers := fmt.Sprintf("1=%s:9093,2=%s:9093,3=%s:9093", ip(1), ip(2), ip(3))
	args := []string{os.Getenv(binaryVariable), "serve", "--node-id", strconv.Itoa(id), "--peers", peers, "--data", c.dataDir(id)}
	node, err := process.Start(c.on(id, append(args, c.flags...)...), c.dataDir(id)+".log")
	c.must(err)
	c.nodes[id] = node
}

func (c *cluster) awaitReady() {
	c.t.Helper()
	for id, node := range c.nodes {
		if _, err := node.AwaitOutput(readyLine, patience); err != nil {
			c.t.Fatalf("node %d: %v", id, err)
		}
	}
}

func (c *cluster) kill(id int) {
	if node := c.nodes[id]; node != nil && !node.Kill() {
		c.t.Fatalf("node %d had ended by itself", id)
	}
	delete(c.nodes, id)
}

func (c *cluster) signal(id int, signal syscall.Signal) {
	if node := c.nodes[id]; node != nil {
		if err := node.Signal(signal); err != nil {
			c.t.Fatalf("node %d has ended by itself: %v", id, err)
		}
	}
}

func (c *cluster) terminate(id int) {
	if node := c.nodes[id]; node != nil {
		c.signal(id, syscall.SIGCONT)
		if err := node.Stop(syscall.SIGTERM, patience); err != nil {
			c.t.Fatalf("stopping node %d: %v", id, err)
		}
		delete(c.nodes, id)
	}
}

// drop makes a node drop every packet from one source, or only those of one port.
func (c *cluster) drop(from, to, port int) {
	matches := []string{""}
	if port != 0 {
		matches = []string{fmt.Sprint("tcp dport ", port), fmt.Sprint("tcp sport ", port)}
	}
	var rules []string
	for _, match := range matches {
		rules = append(rules, fmt.Sprintf("add rule ip faults input ip saddr %s %s drop", ip(from), match))
	}
	c.run(c.on(to, "nft", "-f", "-"), rules...)
}

// heal ends every partition and freeze, and starts the nodes that do not run.
func (c *cluster) heal() {
	for _, id := range nodeIDs {
		c.run(c.on(id, "nft", "flush", "chain", "ip", "faults", "input"))
		c.signal(id, syscall.SIGCONT)
		if c.nodes[id] == nil {
			c.start(id)
		}
	}
}

func (c *cluster) await(what string, done func() bool) {
	c.t.Helper()
	for began := time.Now(); !done(); time.Sleep(20 * time.Millisecond) {
		for id, node := range c.nodes {
			if node.EndsWithin(0) {
				c.t.Fatalf("node %d has ended by itself", id)
			}
		}
		if time.Since(began) > patience {
			c.t.Fatalf("waited %v for %s", patience, what)
		}
	}
}

// ask sends one request from a new client, which knows only of one node.
func ask(id int, req kmsg.Request, timeout time.Duration) (kmsg.Response, error) {
	client, err := kgo.NewClient(kgo.SeedBrokers(addrs(id)...))
	if err != nil {
		return nil, err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeoutCause(context.Background(), timeout, errors.New("no answer"))
	defer cancel()
	return client.SeedBrokers()[0].Request(ctx, req)
}

// metadata returns every topic as one node sees it, or nil if that node does not answer.
func metadata(id int) []kmsg.MetadataResponseTopic {
	resp, err := ask(id, kmsg.NewPtrMetadataRequest(), time.Second)
	if err != nil {
		return nil
	}
	return resp.(*kmsg.MetadataResponse).Topics
}

func (c *cluster) awaitFullISRs() {
	c.t.Helper()
	c.await("every replica to be in sync", func() bool {
		return !slices.ContainsFunc(nodeIDs, func(id int) bool {
			topics := metadata(id)
			return topics == nil || slices.ContainsFunc(topics, func(topic kmsg.MetadataResponseTopic) bool {
				return slices.ContainsFunc(topic.Partitions, func(p kmsg.MetadataResponseTopicPartition) bool {
					return p.Leader < 0 || len(p.ISR) < len(nodeIDs)
				})
			})
		})
	})
}
