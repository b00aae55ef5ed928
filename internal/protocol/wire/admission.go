package wire

import (
	"errors"
	"net"
	"net/netip"
	"time"
)

// Admission limits connections by where they come from, and by how fast they come.
// The zero Admission limits nothing. Connections within the process are exempt.
type Admission struct {
	// MaxPerAddress returns how many connections an address may have open.
	MaxPerAddress func(netip.Addr) int
	// WithinRate counts a new connection of an address, unless that is one too many
	// for the address's rate.
	WithinRate func(netip.Addr) bool
	// Delay counts a new connection, and returns how long its port is to pause first.
	Delay func() time.Duration
}

var (
	errAddressFull = errors.New("its address has as many connections as it may (max.connections.per.ip, or its overrides)")
	errAddressRate = errors.New("its address opens connections faster than its quota allows (connection_creation_rate)")
)

// addressOf returns the zero Addr unless socket is a TCP connection. An IPv4 client
// has the same address on an IPv6 port.
func addressOf(socket net.Conn) netip.Addr {
	if tcp, ok := socket.RemoteAddr().(*net.TCPAddr); ok {
		return tcp.AddrPort().Addr().Unmap().WithZone("")
	}
	return netip.Addr{}
}

// check says why an address that has this many connections may not have another.
func (a *Admission) check(address netip.Addr, open int) error {
	switch {
	case !address.IsValid():
		return nil
	case a.MaxPerAddress != nil && open >= a.MaxPerAddress(address):
		return errAddressFull
	case a.WithinRate != nil && !a.WithinRate(address):
		return errAddressRate
	}
	return nil
}
