//go:build !linux

package wire

import (
	"errors"
	"net"
)

// awaitHangup cannot see past unread bytes on this system.
func awaitHangup(net.Conn) error { return errors.ErrUnsupported }

// hasHungUp cannot see a hang-up on this system.
func hasHungUp(net.Conn) bool { return false }
