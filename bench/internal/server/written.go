package server

import (
	"fmt"
	"os"
	"regexp"
)

var writtenLine = regexp.MustCompile(`(?m)^wchar: (\d+)$`)

// Written returns how many bytes the nodes have written to files and sockets, apart from mapped files.
func (s *Server) Written() (bytes int64, err error) {
	for _, node := range s.nodes {
		counters, err := os.ReadFile(procPath(node, "io"))
		if err != nil {
			return 0, err
		}
		written := writtenLine.FindSubmatch(counters)
		if written == nil {
			return 0, fmt.Errorf("the kernel does not count what process %d writes", node.Pid)
		}
		bytes += number(written[1])
	}
	return bytes, nil
}
