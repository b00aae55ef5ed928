// Package kafka runs Apache Kafka, as one KRaft node on loopback. It needs
// Java 17 or later, and Maven the first time. It may import install and process.
package kafka

import (
	"crypto/rand"
	"embed"
	"encoding/base64"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/pawlmq/pawl/compat/internal/install"
	"github.com/pawlmq/pawl/compat/internal/process"
)

//go:embed pom.xml
var project embed.FS

const startTimeout = 3 * time.Minute

var startedLine = regexp.MustCompile(`Kafka Server started`)

// jvmFlags trade peak speed for a quick start and a small footprint.
var jvmFlags = []string{
	"-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData",
	"-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
	"-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",
}

// oneNode is what a cluster of one needs. Everything that a client can observe
// keeps Kafka's default.
var oneNode = []string{
	"process.roles=broker,controller",
	"node.id=1",
	"controller.listener.names=CONTROLLER",
	"offsets.topic.replication.factor=1",
	"transaction.state.log.replication.factor=1",
	"transaction.state.log.min.isr=1",
	"share.coordinator.state.topic.replication.factor=1",
	"share.coordinator.state.topic.min.isr=1",
	"controller.quorum.append.linger.ms=0",
	// A node starved of CPU must not fence itself, which would raise every leader epoch.
	"broker.session.timeout.ms=600000",
}

// A Node is a running Kafka.
type Node struct {
	Addr    string // where clients connect
	process *process.Process
}

// Start formats the empty directory dir and runs Kafka in it, with its log in
// kafka.log. Each setting is a "key=value" line of server.properties.
func Start(dir string, settings ...string) (*Node, error) {
	java, err := process.Find("java", "default-jre-headless")
	if err != nil {
		return nil, err
	}
	classPath, err := install.Jars(project)
	if err != nil {
		return nil, err
	}
	addr, properties, err := configure(dir, settings)
	if err != nil {
		return nil, fmt.Errorf("configuring Kafka: %w", err)
	}
	run := func(args ...string) *exec.Cmd {
		return exec.Command(java, slices.Concat(jvmFlags, []string{"-cp", classPath}, args)...)
	}
	// Eligible leader replicas mean nothing on one node. With them enabled, Kafka sets a cluster-wide
	// min.insync.replicas and refuses to delete it.
	format := run("kafka.tools.StorageTool", "format", "--cluster-id="+newClusterID(), "--config", properties,
		"--feature", "eligible.leader.replicas.version=0")
	if out, err := format.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("formatting Kafka's directory: %w\n%s", err, out)
	}
	p, err := process.Start(run("kafka.Kafka", properties), filepath.Join(dir, "kafka.log"))
	if err != nil {
		return nil, err
	}
	if _, err := p.AwaitOutput(startedLine, startTimeout); err != nil {
		p.Kill()
		return nil, fmt.Errorf("starting Kafka: %w\n%s", err, p.Tail())
	}
	return &Node{Addr: addr, process: p}, nil
}

// Kill ends the node at once.
func (n *Node) Kill() { n.process.Kill() }

// configure writes server.properties, and returns the clients' address and the file's path.
func configure(dir string, settings []string) (addr, path string, err error) {
	if addr, err = process.FreeAddr(); err != nil {
		return "", "", err
	}
	controller := addr
	for controller == addr {
		if controller, err = process.FreeAddr(); err != nil {
			return "", "", err
		}
	}
	lines := slices.Concat(oneNode, []string{
		"listeners=PLAINTEXT://" + addr + ",CONTROLLER://" + controller,
		"advertised.listeners=PLAINTEXT://" + addr,
		"controller.quorum.voters=1@" + controller,
		"log.dirs=" + filepath.ToSlash(filepath.Join(dir, "data")),
	}, settings)
	path = filepath.Join(dir, "server.properties")
	return addr, path, os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o600)
}

func newClusterID() string {
	return base64.RawURLEncoding.EncodeToString([]byte(rand.Text()[:16]))
}
