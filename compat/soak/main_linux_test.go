package soak

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/pawlmq/pawl/compat/internal/pawl"
	"github.com/pawlmq/pawl/compat/internal/process"
)

const binaryVariable = "SOAKED_BINARY"

// TestMain runs the tests again in a new network namespace. It has no way out, so
// nothing that they send or drop can touch the machine's own network.
func TestMain(m *testing.M) {
	if os.Getenv(binaryVariable) != "" {
		m.Run()
	} else if err := runInNamespace(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runInNamespace() (err error) {
	for program, debianPackage := range map[string]string{
		"nft": "nftables", "ip": "iproute2", "unshare": "util-linux", "nsenter": "util-linux",
	} {
		if _, err := process.Find(program, debianPackage); err != nil {
			return err
		}
	}
	dir, err := os.MkdirTemp("", "pawl-soak-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	binary, err := pawl.Build(dir)
	if err != nil {
		return err
	}
	args := []string{"--net"}
	if os.Geteuid() != 0 {
		args = append(args, "--map-root-user")
	}
	cmd := exec.Command("unshare", append(args, os.Args...)...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), binaryVariable+"="+binary), os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd.Run()
}
