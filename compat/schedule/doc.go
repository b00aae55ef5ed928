// Package schedule holds the Go recipe of docs/guides/scheduling.md. Its tests run that
// page's examples against the pawl binary.
package schedule
