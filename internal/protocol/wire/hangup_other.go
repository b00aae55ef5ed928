//go:build !linux

package wire

import (
	"errors"
	"net"
)

// awaitHangup cannot see past unread bytes on this system.
func awaitHangup(net.Conn) error { return errors.ErrUnsupported }

// hasHungUp cannot either.
func hasHungUp(net.Conn) bool { return false }
