// Package load holds benchmarks of the group coordinator in the built binary.
package load
