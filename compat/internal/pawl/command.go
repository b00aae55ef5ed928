package pawl

import "os/exec"

// Command returns a run of the binary that Main built.
func Command(args ...string) *exec.Cmd { return exec.Command(binary, args...) }
