//go:build !linux

package server

import (
	"errors"
	"os"
	"os/exec"
	"time"
)

var (
	errNotLinux = errors.New("the broker's rows need Linux")

	pauseSignal, resumeSignal os.Signal
)

func start(*exec.Cmd) error { return errNotLinux }

func processCPU(int) (time.Duration, error) { return 0, errNotLinux }

func uncache(string) error { return errNotLinux }

// TouchFreePages fails: see the Linux version.
func TouchFreePages(int64) error { return errNotLinux }

// AllowFiles fails: see the Linux version.
func AllowFiles(int) error { return errNotLinux }
