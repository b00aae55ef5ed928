package server

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"
)

const kafkaClusterID = "UGF3bCBiZW5jaG1hcmsuLg" // any 16 bytes

// Java is a JVM that has Kafka's jars.
type Java struct{ Path, ClassPath string }

// scriptFlags are those of kafka-run-class.sh, without its GC log and remote JMX.
var scriptFlags = []string{
	"-server", "-XX:+UseG1GC", "-XX:MaxGCPauseMillis=20", "-XX:InitiatingHeapOccupancyPercent=35",
	"-XX:+ExplicitGCInvokesConcurrent", "-XX:MaxInlineLevel=15", "-Djava.awt.headless=true",
	"-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
}

var brokerFlags = []string{
	"-Xms1G", "-Xmx1G", // as in kafka-server-start.sh
	"-XX:G1HeapRegionSize=16M",               // or a large request is a humongous object
	"-XX:-UseDynamicNumberOfCompilerThreads", // the CPU time of a thread that has ended cannot be read
}

var kafkaSettings = []string{
	"process.roles=broker,controller",
	"controller.listener.names=CONTROLLER",
	"listener.security.protocol.map=PLAINTEXT:PLAINTEXT,SSL:SSL,CONTROLLER:PLAINTEXT",
	"group.initial.rebalance.delay.ms=0",

	// For two cores and loopback.
	"num.network.threads=2",
	"num.io.threads=32", // each fsync blocks one
	"socket.send.buffer.bytes=-1",
	"socket.receive.buffer.bytes=-1",
	"replica.socket.receive.buffer.bytes=-1",
	"socket.listen.backlog.size=4096",

	// Pausing the processes between runs must not fence a broker or cause an election.
	"broker.session.timeout.ms=600000",
	"controller.quorum.fetch.timeout.ms=600000",

	// A deleted topic frees its disk at once.
	"log.segment.delete.delay.ms=100",
	"log.initial.task.delay.ms=100",
}

// Command runs one of Kafka's classes as its scripts do, with further flags for the JVM.
func (j Java) Command(flags []string, class string, args ...string) []string {
	return slices.Concat([]string{j.Path}, scriptFlags, flags, []string{"-cp", j.ClassPath, class}, args)
}

// Kafka formats nodes that are both broker and controller, in a new directory under parent.
func Kafka(ctx context.Context, java Java, parent string, nodes int) (*Server, error) {
	s, controllers, err := newServer(parent, nodes)
	if err != nil {
		return nil, err
	}
	s.HTTP, s.settingFlag, s.Controller = "", "--override", controllers[0]
	var voters []string
	for i, addr := range controllers {
		voters = append(voters, fmt.Sprintf("%d@%s", i+1, addr))
	}
	var formats errgroup.Group
	for i, addr := range s.Addrs {
		file := filepath.Join(s.dir, fmt.Sprintf("server%d.properties", i+1))
		s.commands = append(s.commands, java.Command(brokerFlags, "kafka.Kafka", file))
		formats.Go(func() error {
			return format(ctx, java, file, slices.Concat(kafkaSettings, []string{
				fmt.Sprint("node.id=", i+1),
				"listeners=PLAINTEXT://" + addr + ",CONTROLLER://" + controllers[i],
				"advertised.listeners=PLAINTEXT://" + addr,
				"controller.quorum.voters=" + strings.Join(voters, ","),
				"log.dirs=" + s.dataDir(i),
				fmt.Sprint("offsets.topic.replication.factor=", nodes),
				fmt.Sprint("transaction.state.log.replication.factor=", nodes),
				fmt.Sprint("transaction.state.log.min.isr=", min(nodes, 2)),
			}))
		})
	}
	if err := formats.Wait(); err != nil {
		return nil, errors.Join(err, s.Remove())
	}
	return s, nil
}

func format(ctx context.Context, java Java, file string, settings []string) error {
	if err := os.WriteFile(file, []byte(strings.Join(settings, "\n")+"\n"), 0o600); err != nil {
		return err
	}
	command := java.Command([]string{"-XX:TieredStopAtLevel=1"},
		"kafka.tools.StorageTool", "format", "--cluster-id", kafkaClusterID, "--config", file)
	if out, err := exec.CommandContext(ctx, command[0], command[1:]...).CombinedOutput(); err != nil {
		return fmt.Errorf("formatting Kafka's directory: %w\n%s", err, out)
	}
	return nil
}
