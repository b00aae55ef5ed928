package install

import (
	"crypto/sha256"
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pawlmq/pawl/compat/internal/process"
)

const patience = 2 * time.Minute

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return string(data)
}

func checkout(t *testing.T) string {
	dir, err := filepath.Abs(filepath.Join("..", ".."))
	must(t, err)
	return dir
}

// run returns the standard output of cmd, which must succeed in dir.
func run(t *testing.T, dir string, cmd *exec.Cmd) string {
	t.Helper()
	var stderr strings.Builder
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", cmd, err, out, &stderr)
	}
	return string(out)
}

// mainJob serves, produces, kills, serves and consumes, in an empty directory and
// with no environment.
func mainJob(t *testing.T, binary string) {
	dir, log := t.TempDir(), filepath.Join(t.TempDir(), "log")
	pawl := func(args ...string) *exec.Cmd {
		cmd := exec.Command(binary, args...)
		cmd.Dir, cmd.Env = dir, []string{}
		return cmd
	}
	serve := func() (*process.Process, string) {
		p, err := process.Start(pawl("serve", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"), log)
		must(t, err)
		t.Cleanup(func() { p.Kill() })
		banner, err := p.AwaitOutput(regexp.MustCompile(`(?m)^Kafka: (\S+)\n`), patience)
		if err != nil {
			t.Fatalf("%v\n%s", err, p.Tail())
		}
		return p, "--brokers=" + banner[1]
	}
	var lines strings.Builder
	for i := range 100_000 {
		fmt.Fprintln(&lines, "line", i)
	}

	node, brokers := serve()
	produce := pawl("produce", "lines", brokers)
	produce.Stdin = strings.NewReader(lines.String())
	run(t, dir, produce)
	node.Kill()
	run(t, dir, pawl("log", "verify", "pawl-data"))

	node, brokers = serve()
	if got := run(t, dir, pawl("consume", "lines", "--exit", brokers)); got != lines.String() {
		t.Errorf("%d of %d bytes came back", len(got), lines.Len())
	}
	if got := run(t, dir, exec.Command("bash", "-o", "pipefail", "-c",
		`"$0" consume lines "$1" | head -1`, binary, brokers)); got != "line 0\n" {
		t.Errorf("head got %q", got)
	}
	must(t, node.Stop(syscall.SIGTERM, patience))
}

func TestTheReleaseArchiveDoesTheMainJobOutsideTheCheckout(t *testing.T) {
	const version = "v0.0.0-test"
	dist, name := t.TempDir(), "pawl-"+version+"-"+runtime.GOOS+"-"+runtime.GOARCH
	run(t, dist, exec.Command(filepath.Join(checkout(t), "deploy", "release.sh"),
		"--targets", runtime.GOOS+"/"+runtime.GOARCH, "--version", version, "--out", "."))
	want := fmt.Sprintf("%x  %s.tar.gz\n", sha256.Sum256([]byte(read(t, dist, name+".tar.gz"))), name)
	if got := read(t, dist, "pawl-"+version+"-checksums.txt"); got != want {
		t.Errorf("the checksums are %q, want %q", got, want)
	}

	run(t, dist, exec.Command("tar", "-xzf", name+".tar.gz"))
	if read(t, dist, name, "LICENSE") != read(t, checkout(t), "LICENSE") ||
		!strings.Contains(read(t, dist, name, "THIRD-PARTY.txt"), "franz-go: LICENSE") {
		t.Error("a licence is missing")
	}
	binary := filepath.Join(dist, name, "pawl")
	if got := run(t, dist, exec.Command(binary, "version")); !strings.HasPrefix(got, "pawl "+version+",") {
		t.Errorf("the version is %q", got)
	}
	if runtime.GOOS == "linux" {
		program, err := elf.Open(binary)
		must(t, err)
		if slices.ContainsFunc(program.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
			t.Error("the binary needs a dynamic linker")
		}
		must(t, program.Close())
	}
	mainJob(t, binary)
}

func TestGoInstallGivesABinaryThatRunsAnywhere(t *testing.T) {
	bin := t.TempDir()
	install := exec.Command("go", "install", "./cmd/pawl")
	install.Env = append(os.Environ(), "GOBIN="+bin)
	run(t, checkout(t), install)
	mainJob(t, filepath.Join(bin, "pawl"))
}

func TestAnotherModuleImportsTheLibrariesWithoutEtcd(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata")))
	goTool := func(args ...string) string { return run(t, dir, exec.Command("go", args...)) }
	goTool("mod", "init", "example.com/outside")
	goTool("mod", "edit", "-replace", "github.com/pawlmq/pawl="+checkout(t))
	goTool("mod", "tidy")
	if out := goTool("test", "-v"); strings.Count(out, "--- PASS") != 2 {
		t.Error(out)
	}
	if strings.Contains(read(t, dir, "go.mod"), "etcd") {
		t.Error("the module needs etcd")
	}
}
