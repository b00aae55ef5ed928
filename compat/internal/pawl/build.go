package pawl

import "path/filepath"

// Build builds the binary from this checkout into dir, and returns its path.
func Build(dir string) (string, error) {
	binary = filepath.Join(dir, "pawl")
	return binary, build()
}
