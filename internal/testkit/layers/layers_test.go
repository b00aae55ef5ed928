package layers

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/pawlmq/pawl/"

// layers lists the packages from the bottom up. Each may import only those on
// earlier lines.
var layers = [][]string{
	{"internal/invariant", "internal/testkit/transcript"},
	{
		"wheel", "internal/protocol/errcode", "internal/storage/vfs", "internal/concurrency/iolock",
		"internal/concurrency/worker", "internal/monitor/lag", "internal/testkit/layers", "internal/testkit/authtest",
	},
	{"internal/testkit/docs"},
	{
		"purgatory", "internal/schedule/index", "internal/storage/batch",
		"internal/cluster/meta", "internal/settings", "internal/testkit/history",
	},
	{
		"internal/cluster/peer", "internal/cluster/placement", "internal/monitor/parked",
		"internal/auth", "internal/settings/config", "internal/testkit/storetest",
	},
	{"internal/storage/commitlog/fileformat", "internal/storage/commitlog/filecache", "internal/storage/commitlog/aside"},
	{"internal/storage/commitlog/producer", "internal/storage/commitlog/syncmark", "internal/storage/commitlog/checkpoint"},
	{"internal/storage/commitlog/segment", "internal/storage/commitlog/keymap"},
	{"internal/storage/commitlog/redo"},
	{
		"internal/cluster/clock", "internal/storage/commitlog", "internal/cluster/controller",
		"internal/protocol/quota", "internal/cluster/meta/etcd",
	},
	{"internal/storage/groupcommit", "internal/replica/partition", "internal/replica/diskhealth"},
	{"internal/replica/fetch", "internal/replica/heal"},
	{"internal/replica/follower"},
	{"internal/replica"},
	{"internal/coordinator"},
	{"internal/coordinator/group", "internal/schedule"},
	{"internal/coordinator/txn"},
	{"internal/monitor/status"},
	{"internal/protocol/wire", "internal/monitor/web", "internal/monitor/metrics"},
	{"internal/protocol/api"},
	{"internal/node"},
	{"internal/testkit/testbed", "internal/cluster/embeddedetcd"},
	{"broker", "internal/testkit/nodetest", "internal/testkit/workload"},
	{"broker/brokertest", "internal/testkit/simulation", "internal/cli", "internal/testkit/released"},
	{"cmd/pawl"},
}

// only lists all that some packages may link besides the standard library.
var only = map[string][]string{
	"wheel":     nil,
	"purgatory": {module + "wheel"},
}

// never lists prefixes that some packages may not link.
var never = map[string][]string{
	"broker": {
		"expvar", "net/http/pprof", "github.com/prometheus/", "go.etcd.io/",
		"github.com/spf13/", "github.com/twmb/franz-go/pkg/kgo", "testing",
	},
	"broker/brokertest":      {"go.etcd.io/", "github.com/spf13/"},
	"internal/protocol/wire": {module + "internal/"},
}

// list returns the given field of each package, by its path within the module.
func list(t *testing.T, field string) map[string][]string {
	t.Helper()
	out, err := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .`+field+` " "}}`, module+"...").Output()
	if err != nil {
		t.Fatalf("go list: %v", err)
	}
	packages := map[string][]string{}
	for line := range strings.Lines(string(out)) {
		paths := strings.Fields(line)
		packages[strings.TrimPrefix(paths[0], module)] = paths[1:]
	}
	return packages
}

func layerOf(name string) int {
	return slices.IndexFunc(layers, func(layer []string) bool { return slices.Contains(layer, name) })
}

func TestALowerPackageNeverImportsAHigherOne(t *testing.T) {
	for name, imports := range list(t, "Imports") {
		if layerOf(name) < 0 {
			t.Errorf("%s is in no layer", name)
		}
		for _, path := range imports {
			if other, ours := strings.CutPrefix(path, module); ours && layerOf(other) >= layerOf(name) {
				t.Errorf("%s imports %s, which is not below it", name, other)
			}
		}
	}
}

func TestTheLibrariesStayLight(t *testing.T) {
	linked := list(t, "Deps")
	for name, allowed := range only {
		for _, path := range linked[name] {
			if host, _, _ := strings.Cut(path, "/"); strings.Contains(host, ".") && !slices.Contains(allowed, path) {
				t.Errorf("%s links %s", name, path)
			}
		}
	}
	for name, banned := range never {
		if len(linked[name]) == 0 {
			t.Errorf("there is no package %s", name)
		}
		for _, path := range linked[name] {
			if slices.ContainsFunc(banned, func(prefix string) bool { return strings.HasPrefix(path, prefix) }) {
				t.Errorf("%s links %s", name, path)
			}
		}
	}
}
