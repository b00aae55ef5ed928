package kafka

import (
	"crypto/sha256"
	_ "embed" // for pom.xml
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/pawlmq/pawl/compat/internal/process"
)

//go:embed pom.xml
var pom []byte

// classPath returns Kafka's jars, which Maven fetches into the user's cache
// directory once for each content of pom.xml.
func classPath() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", fmt.Errorf("looking for a place for Kafka's jars: %w", err)
	}
	sum := sha256.Sum256(pom)
	dir := filepath.Join(cache, "pawl-compat", fmt.Sprintf("kafka-%x", sum[:6]))
	if !exists(dir) {
		if err := fetchJars(dir); err != nil {
			return "", fmt.Errorf("fetching Kafka's jars: %w", err)
		}
	}
	return filepath.Join(dir, "*"), nil
}

// fetchJars makes dir appear whole or not at all, since test packages run side by side.
func fetchJars(dir string) error {
	maven, err := process.Find("mvn", "maven")
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o750); err != nil {
		return err
	}
	work, err := os.MkdirTemp(filepath.Dir(dir), "fetching-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work) //nolint:errcheck // what is left in a cache harms nothing
	if err := os.WriteFile(filepath.Join(work, "pom.xml"), pom, 0o600); err != nil {
		return err
	}
	cmd := exec.Command(maven, "--batch-mode", "--quiet", "dependency:copy-dependencies",
		"-DincludeScope=runtime", "-DoutputDirectory=jars")
	cmd.Dir = work
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%w\n%s", err, out)
	}
	if err := os.Rename(filepath.Join(work, "jars"), dir); err != nil && !exists(dir) {
		return err
	}
	return nil
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
