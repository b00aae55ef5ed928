package node

import "github.com/pawlmq/pawl/internal/monitor/web"

// shareDescriptors divides the process's open-file limit, so that neither logs
// nor clients can use it all up.
func shareDescriptors() (logFiles, connections int) {
	const (
		maxLogFiles = 16_384
		// Fsyncs of directories, compaction and the runtime each need a few.
		reserved = 96 + web.MaxConnections
	)
	limit := openFileLimit()
	logFiles = min(max(limit/4, 8), maxLogFiles)
	return logFiles, max(limit-logFiles-reserved, 8)
}
