//go:build !unix

package node

// openFileLimit has no limit to ask for here, and picks a safe one.
func openFileLimit() int { return 1 << 16 }
