package runner

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/pawlmq/pawl/bench/internal/suite"
)

type javaRuntime struct {
	path, version, classPath string
}

// prepareJava builds the Java contenders, and finds the Java that Maven used.
func prepareJava(ctx context.Context, dir string) (*javaRuntime, error) {
	build := exec.CommandContext(ctx, "mvn", "--batch-mode", "--quiet", "compile")
	build.Dir = dir
	if out, err := build.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("building the Java contenders, which needs Maven and Java 17 or later: %w\n%s", err, out)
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

// command gives the job a fixed heap with room to spare, and the collector that
// is built for throughput.
func (j *javaRuntime) command(row suite.Row, scale float64) []string {
	heapMiB, youngMiB := 2048, 512
	switch {
	case strings.HasPrefix(row.Workload, "rate-"):
		youngMiB = 1536
	case float64(row.Size)*scale > 1e6:
		heapMiB = 4096
	case float64(row.Size)*scale < 1e5:
		youngMiB = 128
	}
	command := []string{
		j.path, "-XX:+UseParallelGC", "-XX:-UsePerfData", "-Xlog:disable", "-Xlog:all=error:stderr",
		fmt.Sprintf("-Xms%dm", heapMiB), fmt.Sprintf("-Xmx%dm", heapMiB), fmt.Sprintf("-Xmn%dm", youngMiB),
	}
	if runtime.GOOS == "linux" {
		command = append(command, "-XX:+UseTransparentHugePages")
	}
	return append(command, "-cp", j.classPath, "pawlbench.Main")
}
