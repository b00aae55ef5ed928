package runner

import (
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/pawlmq/pawl/bench/internal/server"
	"github.com/pawlmq/pawl/bench/internal/suite"
)

type javaRuntime struct {
	path, version, classPath string
}

// Java builds the Java contenders, the first time that it is called.
func (r *Runner) Java(ctx context.Context) (_ server.Java, err error) {
	if r.java == nil {
		if r.java, err = prepareJava(ctx, r.JavaDir); err != nil {
			return server.Java{}, err
		}
	}
	return server.Java{Path: r.java.path, ClassPath: r.java.classPath}, nil
}

// prepareJava builds the Java contenders, and finds the Java that Maven used.
func prepareJava(ctx context.Context, dir string) (*javaRuntime, error) {
	if err := buildJava(ctx, dir); err != nil {
		return nil, fmt.Errorf("building the Java contenders, which needs Maven and Java 17 or later: %w", err)
	}
	j := &javaRuntime{
		path:      "java",
		classPath: filepath.Join(dir, "target", "classes") + string(os.PathListSeparator) + filepath.Join(dir, "target", "dependency", "*"),
	}
	if home := os.Getenv("JAVA_HOME"); home != "" {
		j.path = filepath.Join(home, "bin", "java")
	}
	out, err := exec.CommandContext(ctx, j.path, "--version").Output()
	if err != nil {
		return nil, fmt.Errorf("asking %s for its version: %w", j.path, err)
	}
	j.version, _, _ = strings.Cut(string(out), "\n")
	j.version = strings.TrimSpace(j.version)
	return j, nil
}

// buildJava runs Maven if any input has changed since it last did: even with
// nothing to do, Maven takes longer than most rows.
func buildJava(ctx context.Context, dir string) error {
	inputs, err := filepath.Glob(filepath.Join(dir, "src", "*", "*.java"))
	if err != nil {
		return err
	}
	sum := sha256.New()
	for _, path := range append(inputs, filepath.Join(dir, "pom.xml")) {
		data, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		sum.Write(data)
	}
	target := filepath.Join(dir, "target")
	stamp := filepath.Join(target, fmt.Sprintf("built-%x", sum.Sum(nil)))
	if _, err := os.Stat(stamp); err == nil {
		return nil
	}
	if err := os.RemoveAll(target); err != nil { // or a peer's old jar would stay on the class path
		return err
	}
	build := exec.CommandContext(ctx, "mvn", "--batch-mode", "--quiet", "compile")
	build.Dir = dir
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("%w\n%s", err, out)
	}
	return os.WriteFile(stamp, nil, 0o644)
}

// command returns the command for a Java job. The job gets a fixed heap with room to spare, and the collector
// that is built for throughput.
func (j *javaRuntime) command(row suite.Row, scale float64) []string {
	heapMiB, youngMiB := 2048, 512
	switch {
	case strings.HasPrefix(row.Workload, "rate-"):
		youngMiB = 1536
	case float64(row.Size)*scale < 1e5, row.Workload == "start-stop": // next to nothing survives, so more would only take longer
		youngMiB = 128
	}
	if row.Size > 1e6 || row.Workload == "rate-200ms" { // the backlog of a rate that is too high must fit
		heapMiB = 4096
	}
	command := []string{
		j.path, "-XX:+UseParallelGC", "-XX:InitialTenuringThreshold=1", "-XX:MaxTenuringThreshold=1",
		"-XX:-UsePerfData", "-XX:+ExitOnOutOfMemoryError", "-Xlog:disable", "-Xlog:all=error:stderr",
		fmt.Sprintf("-Xms%dm", heapMiB), fmt.Sprintf("-Xmx%dm", heapMiB), fmt.Sprintf("-Xmn%dm", youngMiB),
	}
	if strings.HasPrefix(row.Workload, "rate-") {
		command = append(command, "-XX:+AlwaysPreTouch") // or a timed collection would pay for new pages
	}
	if runtime.GOOS == "linux" {
		command = append(command, "-XX:+UseTransparentHugePages")
	}
	return append(command, "-cp", j.classPath, "pawlbench.Main")
}
