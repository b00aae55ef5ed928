package apps

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/pawlmq/pawl/compat/internal/install"
	"github.com/pawlmq/pawl/compat/internal/process"
)

// A program returns a command line, after installing or compiling what it needs.
type program func() ([]string, error)

var java program = sync.OnceValues(func() ([]string, error) {
	jvm, err := process.Find("java", "default-jdk-headless")
	if err != nil {
		return nil, err
	}
	javac, err := process.Find("javac", "default-jdk-headless")
	if err != nil {
		return nil, err
	}
	jars, err := install.Jars(os.DirFS("java"))
	if err != nil {
		return nil, err
	}
	sources, err := filepath.Glob("java/src/pawlcompat/*.java")
	if err != nil {
		return nil, err
	}
	classes := filepath.Join(built, "classes")
	// The flags trade peak speed for a quick start. Native libraries are
	// unpacked where they will be removed even after kill -9.
	return []string{
		jvm, "-Xmx256m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData",
		"-Dfile.encoding=UTF-8", "-Dstdout.encoding=UTF-8", "-Duser.language=en", "-Djava.io.tmpdir=" + built,
		"-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", classes + string(os.PathListSeparator) + jars,
	}, compile(javac, append([]string{"-J-XX:TieredStopAtLevel=1", "-proc:none", "-cp", jars, "-d", classes}, sources...)...)
})

var python program = sync.OnceValues(func() ([]string, error) {
	interpreter, err := install.Python(os.DirFS("python"))
	return []string{interpreter, "-B"}, err
})

var node program = sync.OnceValues(func() ([]string, error) {
	interpreter, err := process.Find("node", "nodejs")
	if err != nil {
		return nil, err
	}
	modules, err := install.NodeModules(os.DirFS("node"))
	return []string{"env", "NODE_PATH=" + modules, interpreter}, err
})

var golang program = sync.OnceValues(func() ([]string, error) {
	binary := filepath.Join(built, "golang")
	return []string{binary}, compile("go", "build", "-o", binary, "./golang")
})

var kcat program = func() ([]string, error) {
	binary, err := process.Find("kcat", "kcat")
	return []string{"env", "-i", binary}, err // with no HOME, it finds no kcat.conf
}

func compile(compiler string, args ...string) error {
	if out, err := exec.Command(compiler, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("compiling with %s: %w\n%s", compiler, err, out)
	}
	return nil
}

// with adds arguments.
func (p program) with(args ...string) program {
	return func() ([]string, error) {
		line, err := p()
		return slices.Concat(line, args), err
	}
}

func (p program) line(t *testing.T) []string {
	t.Helper()
	line, err := p()
	if err != nil {
		t.Fatal(err)
	}
	return line
}

// try runs the program to its end.
func (p program) try(t *testing.T, input string) (output, log string, err error) {
	t.Helper()
	line := p.line(t)
	ctx, cancel := context.WithTimeout(t.Context(), *patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, line[0], line[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &stdout, &stderr
	if err = cmd.Run(); err != nil {
		err = fmt.Errorf("%s: %w", cmd, err)
	}
	return stdout.String(), stderr.String(), err
}

// run is try for a program that must succeed.
func (p program) run(t *testing.T, input string) string {
	t.Helper()
	output, log, err := p.try(t, input)
	if err != nil {
		t.Fatalf("%v\n%.3000s\n%.5000s", err, output, log)
	}
	return output
}

// An app is a program that runs until it is stopped, or the test ends.
type app struct {
	t       *testing.T
	cmd     *exec.Cmd
	process *process.Process
	logPath string
	ended   bool // by the test
}

// start starts the program with input, which may be nil, as its standard input.
func (p program) start(t *testing.T, input *os.File) *app {
	t.Helper()
	line := p.line(t)
	a := &app{t: t, cmd: exec.Command(line[0], line[1:]...), logPath: filepath.Join(t.TempDir(), "log")}
	if input != nil {
		a.cmd.Stdin = input
	}
	var err error
	if a.process, err = process.Start(a.cmd, a.logPath); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		a.process.Kill()
		if t.Failed() {
			t.Logf("the output of %q ends:\n%s", line[max(0, len(line)-4):], a.process.Tail())
		}
	})
	return a
}

// mustLive fails the test if the app has ended of its own accord.
func (a *app) mustLive() {
	a.t.Helper()
	if !a.ended && a.cmd.Process.Signal(syscall.Signal(0)) != nil {
		a.t.Fatal("the application has ended")
	}
}

// printed returns each match of the pattern so far, with its groups.
func (a *app) printed(pattern *regexp.Regexp) [][]string {
	a.t.Helper()
	a.mustLive()
	log, err := os.ReadFile(a.logPath)
	if err != nil {
		a.t.Fatal(err)
	}
	return pattern.FindAllStringSubmatch(string(log), -1)
}

// stop sends SIGTERM, and expects status 0.
func (a *app) stop() {
	a.t.Helper()
	a.ended = true
	if err := a.process.Stop(syscall.SIGTERM, *patience); err != nil {
		a.t.Fatalf("stopping the application: %v", err)
	}
}

// kill is kill -9.
func (a *app) kill() {
	a.t.Helper()
	a.mustLive()
	a.ended = true
	a.process.Kill()
}
