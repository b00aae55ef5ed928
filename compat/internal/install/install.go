// Package install downloads the dependencies of Kafka and of the test applications into the user's cache
// directory. It downloads again only when the files that list them change. It may import process.
package install

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/pawlmq/pawl/compat/internal/process"
)

// Jars returns the class path of what the project's pom.xml depends on.
func Jars(project fs.FS) (string, error) {
	maven, err := process.Find("mvn", "maven")
	if err != nil {
		return "", err
	}
	dir, err := cached("jars", project, []string{"pom.xml"},
		[]string{maven, "--batch-mode", "--quiet", "dependency:copy-dependencies", "-DincludeScope=runtime", "-DoutputDirectory=jars"})
	return filepath.Join(dir, "jars", "*"), err
}

// Python returns an interpreter that has the packages of the project's
// requirements.txt.
func Python(project fs.FS) (string, error) {
	python, err := process.Find("python3", "python3-venv")
	if err != nil {
		return "", err
	}
	// A virtual environment serves only the release of Python that made it.
	release, err := exec.Command(python, "-c", "import sys; print(*sys.version_info[:2], sep='.', end='')").Output()
	if err != nil {
		return "", fmt.Errorf("asking %s for its release: %w", python, err)
	}
	dir, err := cached("python"+string(release), project, []string{"requirements.txt"},
		[]string{python, "-m", "venv", "venv"},
		[]string{"venv/bin/python", "-m", "pip", "install", "--quiet", "--requirement", "requirements.txt"})
	return filepath.Join(dir, "venv", "bin", "python"), err
}

// NodeModules returns a NODE_PATH with the packages of the project's
// package-lock.json.
func NodeModules(project fs.FS) (string, error) {
	npm, err := process.Find("npm", "npm")
	if err != nil {
		return "", err
	}
	dir, err := cached("node", project, []string{"package.json", "package-lock.json"},
		[]string{npm, "ci", "--omit=dev", "--ignore-scripts", "--no-audit", "--no-fund"})
	return filepath.Join(dir, "node_modules"), err
}

// cached returns a directory in which the commands have run, beside copies of
// the project's files.
func cached(name string, project fs.FS, files []string, commands ...[]string) (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", fmt.Errorf("looking for a place for the packages of %s: %w", files[0], err)
	}
	contents, hash := map[string][]byte{}, sha256.New()
	for _, file := range files {
		if contents[file], err = fs.ReadFile(project, file); err != nil {
			return "", err
		}
		hash.Write(contents[file])
	}
	dir := filepath.Join(cache, "pawl-compat", fmt.Sprintf("%s-%x", name, hash.Sum(nil)[:6]))
	if _, err := os.Stat(dir); err == nil {
		return dir, nil
	}
	if err := fill(dir, contents, commands); err != nil {
		return "", fmt.Errorf("installing the packages of %s: %w", files[0], err)
	}
	return dir, nil
}

// fill works in a temporary directory and then renames it to dir, so that an interrupted or concurrent run
// never finds dir half filled.
func fill(dir string, contents map[string][]byte, commands [][]string) error {
	if err := os.MkdirAll(filepath.Dir(dir), 0o750); err != nil {
		return err
	}
	work, err := os.MkdirTemp(filepath.Dir(dir), "installing-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work) //nolint:errcheck // what is left in a cache harms nothing
	for file, content := range contents {
		if err := os.WriteFile(filepath.Join(work, file), content, 0o600); err != nil {
			return err
		}
	}
	for _, command := range commands {
		cmd := exec.Command(command[0], command[1:]...)
		cmd.Dir = work
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w\n%s", cmd, err, out)
		}
	}
	if err := os.Rename(work, dir); !os.IsExist(err) {
		return err
	}
	return nil
}
