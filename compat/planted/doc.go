// Package planted shows that the simulation can fail. It builds it on patched copies
// of the source, each with a known replication bug, and has the checker find the loss.
package planted
