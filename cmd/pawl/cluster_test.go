package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/node"
)

func TestWithPeersANodeListensOnItsOwnHostUnlessToldOtherwise(t *testing.T) {
	t.Setenv("NO_PROXY", "")
	for _, c := range []struct{ listen, listeners, want string }{
		{"", "", "[fd00::2]:9092"},
		{"other:1", "", "other:1"},
		{"", "PLAINTEXT://other:1", ""},
	} {
		var f clusterFlags
		flags := pflag.NewFlagSet("serve", pflag.ContinueOnError)
		f.register(flags)
		cfg := node.Config{Listen: c.listen, Settings: map[string]string{"node.id": "2"}}
		if c.listeners != "" {
			cfg.Settings["listeners"] = c.listeners
		}
		err := flags.Set("peers", "3=c:9093,2=[fd00::2]:9093,1=a:9093")
		if err == nil {
			err = f.apply(&cfg)
		}
		if err != nil || cfg.Listen != c.want || fmt.Sprint(cfg.Voters) != "[1 2 3]" {
			t.Errorf("%+v: it listens on %q, with voters %v: %v", c, cfg.Listen, cfg.Voters, err)
		}
	}
}

func TestARecoveryListsWhatMayBeLost(t *testing.T) {
	var out strings.Builder
	printSalvage(&out, meta.Salvage{
		ClusterID: "id", Partitions: 20,
		Missing:  map[string][]int32{"b": {0, 1, 2, 4, 6, 7}, "a": {3}},
		Doubtful: map[string][]int32{"b": {5}},
	}, 2, true)
	for _, want := range []string{
		"empty:\n  a: 3\n  b: 0-2, 4, 6-7\n", "in sync:\n  b: 5\n", "In sync here: 12 partitions.", "Nothing was changed.",
	} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("want %q in:\n%s", want, &out)
		}
	}
}
