package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/pawlmq/pawl/internal/settings/config"
)

const defaultData = "./pawl-data"

// checkNothingAbandoned refuses a KAFKA_ variable that points away from a directory that has data. The variable
// may be meant for Kafka, or an earlier release may have ignored it and stored the data elsewhere.
func checkNothingAbandoned(dir string, from config.Entry, entries []config.Entry) error {
	if !from.IsKafkaVariable() {
		return nil
	}
	others := slices.DeleteFunc(slices.Clone(entries), func(e config.Entry) bool { return !e.NamesDataDir() || e.IsKafkaVariable() })
	without, _ := config.Resolve(others) // a directory that is refused has held no data
	former := cmp.Or(without.DataDir, defaultData)
	if !holdsData(former) || sameDirectory(former, dir) {
		return nil
	}
	return fmt.Errorf("%s names %s, which would abandon the data in %s: unset it, move the data there, or choose with --data",
		from.Origin, dir, former)
}

// overruledDataDirs warns of a KAFKA_ variable that is overruled, since a container's volume may be mounted
// where the variable points.
func overruledDataDirs(dir string, from config.Entry, entries []config.Entry) (warnings []string) {
	for _, e := range entries {
		if e.NamesDataDir() && e.IsKafkaVariable() && !from.IsKafkaVariable() && !sameDirectory(e.Value, dir) {
			warnings = append(warnings, fmt.Sprintf("%s is overruled by %s: the data is in %s",
				e.Origin, cmp.Or(from.Origin, "--data or PAWL_DATA"), dir))
		}
	}
	return warnings
}

func holdsData(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, "pawl.format"))
	return err == nil
}

func sameDirectory(a, b string) bool {
	first, errFirst := os.Stat(a)
	second, errSecond := os.Stat(b)
	return filepath.Clean(a) == filepath.Clean(b) || errFirst == nil && errSecond == nil && os.SameFile(first, second)
}
