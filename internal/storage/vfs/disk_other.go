//go:build !linux

package vfs

import (
	"errors"
	"net"
	"os"
)

// sendDirect sends nothing, which leaves Send to copy.
func sendDirect(*net.TCPConn, Source, int64, int64) (int64, error) { return 0, nil }

func (*diskFile) Allocate(int64, int64) error { return errors.ErrUnsupported }

func adviseSequential(*os.File) {}

func openDirect(path string, flag int) (File, error) { return Disk.OpenFile(path, flag) }

func adviseHugePages([]byte) {}
