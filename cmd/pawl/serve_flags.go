package main

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pawlmq/pawl/internal/cli"
	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/settings/config"
	"github.com/pawlmq/pawl/internal/storage/vfs"
)

type serveFlags struct {
	file, data, listen, defaultListen, advertise, http, nodeID string

	settings []string
	pprof    bool
	cluster  clusterFlags
}

func (f *serveFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.file, "config", "", "a `file` of settings, such as Kafka's server.properties")
	flags.StringArrayVar(&f.settings, "set", nil, "a broker setting as `key=value`, under Kafka's name; may be repeated")
	flags.StringVar(&f.data, "data", "", "`directory` for everything that the broker stores (default: log.dirs, or "+defaultData+")")
	flags.StringVar(&f.listen, "listen", "",
		"`host:port` for Kafka clients; port 0 picks a free one (default: listeners, or 127.0.0.1:9092)")
	flags.StringVar(&f.defaultListen, "default-listen", "",
		"`host:port` for Kafka clients if neither --listen nor listeners is given, as in a container")
	flags.StringVar(&f.advertise, "advertise", "",
		"`host:port` that clients are told to connect to (default: advertised.listeners, or as --listen)")
	flags.StringVar(&f.http, "http", defaultHTTP, "`host:port` for the live page, /metrics and /readyz, or off")
	flags.StringVar(&f.nodeID, "node-id", "", "this node's `number` in its cluster (default: node.id, or 1)")
	flags.BoolVar(&f.pprof, "pprof", false, "serve Go's profiles at /debug/pprof/ on the HTTP port")
	f.cluster.register(flags)
	cobra.CheckErr(cmd.MarkFlagDirname("data"))
}

// nodeConfig gathers the flags, the variables and the file.
func (f *serveFlags) nodeConfig(flags *pflag.FlagSet) (cfg node.Config, warnings []string, err error) {
	entries, err := f.entriesOfFlags(flags)
	if err != nil {
		return cfg, nil, err
	}
	ofFlags, err := fillFromVariables(flags, entries)
	if err != nil {
		return cfg, nil, err
	}
	notASetting := func(name string) bool { return ofFlags[name] || cli.IsClientVariable(name) }
	entries = append(entries, config.Variables(os.Environ(), notASetting)...)
	ofKafka, warnings := config.KafkaVariables(os.Environ())
	entries = append(ofKafka, entries...)
	if f.file != "" {
		inFile, err := config.ReadFile(f.file)
		if err != nil {
			return cfg, nil, err
		}
		entries = append(inFile, entries...)
	}
	used := entries
	if f.data != "" {
		used = slices.DeleteFunc(slices.Clone(entries), config.Entry.NamesDataDir)
	}
	resolved, err := config.Resolve(used)
	if err != nil {
		return cfg, nil, err
	}
	cfg = node.Config{FS: vfs.Disk, Listen: f.listen, Advertise: f.advertise, Profiling: f.pprof, Settings: resolved.Settings}
	if cfg.Listen == "" && cfg.Settings["listeners"] == "" {
		cfg.Listen = f.defaultListen
	}
	dir := cmp.Or(f.data, resolved.DataDir, defaultData)
	if err := checkNothingAbandoned(dir, resolved.DataDirFrom, entries); err != nil {
		return cfg, nil, err
	}
	cfg.DataDir, err = filepath.Abs(dir)
	return cfg, slices.Concat(resolved.Warnings, warnings,
		overruledDataDirs(dir, resolved.DataDirFrom, entries), f.surprises(entries, cfg)), err
}

func (f *serveFlags) entriesOfFlags(flags *pflag.FlagSet) (entries []config.Entry, err error) {
	for _, name := range []string{"config", "data", "node-id"} {
		if flag := flags.Lookup(name); flag.Changed && flag.Value.String() == "" {
			return nil, cli.Usagef("--%s is empty", name)
		}
	}
	for i, setting := range f.settings {
		key, value, ok := strings.Cut(setting, "=")
		if !ok {
			return nil, cli.Usagef("--set takes key=value, and number %d of them has no =", i+1) // it may be a secret
		}
		entries = append(entries, config.Flag("--set", key, value))
	}
	if f.nodeID != "" {
		entries = append(entries, config.Flag("--node-id", "node.id", f.nodeID))
	}
	return entries, nil
}

// sameAsFlag maps a setting to the flag that has the same meaning.
var sameAsFlag = map[string]string{"log.dirs": "data", "log.dir": "data", "listeners": "listen", "advertised.listeners": "advertise"}

// fillFromVariables sets each flag from its PAWL_ variable, unless the flag or an equivalent --set was given.
// It returns the names of all the flags' variables.
func fillFromVariables(flags *pflag.FlagSet, given []config.Entry) (variables map[string]bool, err error) {
	variables = map[string]bool{}
	flags.VisitAll(func(flag *pflag.Flag) {
		if flag.Name == "set" || flag.Name == "help" || flag.Name == "node-id" { // PAWL_NODE_ID is a setting's
			return
		}
		name := config.VariablePrefix + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
		variables[name] = true
		bySet := slices.ContainsFunc(given, func(e config.Entry) bool { return sameAsFlag[e.Key] == flag.Name })
		if value := strings.TrimSpace(os.Getenv(name)); value != "" && !flag.Changed && !bySet && flags.Set(flag.Name, value) != nil {
			err = cli.Usagef("%s cannot be %q, since it stands for --%s", name, value, flag.Name)
		}
	})
	return variables, err
}

// surprises warns of settings that Kafka would treat differently.
func (f *serveFlags) surprises(entries []config.Entry, cfg node.Config) (warnings []string) {
	alone := f.cluster.peers == "" && f.cluster.etcd == ""
	if alone && slices.ContainsFunc(entries, func(e config.Entry) bool {
		return (strings.HasPrefix(e.Key, "controller.quorum.") || e.Key == "zookeeper.connect") && strings.Contains(e.Value, ",")
	}) {
		warnings = append(warnings, "the settings are those of a cluster, but this node runs alone: only --peers or --etcd make a cluster")
	}
	if f.cluster.peers == "" && cfg.Listen == "" && cfg.Settings["listeners"] == "" &&
		cmp.Or(cfg.Advertise, cfg.Settings["advertised.listeners"]) != "" {
		warnings = append(warnings, "an address is advertised, but the node listens only on 127.0.0.1:9092: "+
			"--listen or listeners opens it to other hosts")
	}
	return warnings
}
