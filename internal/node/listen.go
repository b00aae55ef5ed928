package node

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/settings"
)

// AsListed is the Config.Listen that takes every address from the setting "listeners".
const AsListed = "as listed"

// socketlessAddress is advertised by a node that has only Dial.
const (
	socketlessHost    = "pawl.invalid"
	socketlessAddress = socketlessHost + ":9092"
)

const maxHostBytes = 255

func splitAddress(address string) (host string, port int32, err error) {
	host, portText, err := net.SplitHostPort(address)
	number, portErr := strconv.ParseUint(portText, 10, 16)
	if err != nil || portErr != nil || len(host) > maxHostBytes || strings.ContainsAny(host, "/ ,") {
		return "", 0, fmt.Errorf("%q is not host:port, such as 127.0.0.1:9092", address)
	}
	return host, int32(number), nil
}

func joinAddress(a meta.Address) string { return net.JoinHostPort(a.Host, strconv.Itoa(int(a.Port))) }

func unspecified(host string) bool { return host == "" || net.ParseIP(host).IsUnspecified() }

func checkAddresses(listen, advertise string) error {
	if _, _, err := splitAddress(listen); listen != "" && listen != AsListed && err != nil {
		return fmt.Errorf("the address to listen on: %w", err)
	}
	if advertise == "" {
		return nil
	}
	host, _, err := splitAddress(advertise)
	if err != nil {
		return fmt.Errorf("the address to advertise: %w", err)
	}
	if unspecified(host) {
		return fmt.Errorf("the address to advertise: clients cannot connect to %q, so name this host", advertise)
	}
	return nil
}

// listen opens the port of the listener at index, if there are to be sockets, and
// returns its advertised address. first is the advertised address of the listener at index 0.
func (n *Node) listen(l settings.Listener, index int, first meta.Address) (socket net.Listener, advertised meta.Address, err error) {
	if index == 0 {
		l.Advertised = cmp.Or(n.cfg.Advertise, l.Advertised)
		if n.cfg.Listen != AsListed {
			l.Address = cmp.Or(n.cfg.Listen, socketlessAddress)
		}
	}
	if advertised.Host, advertised.Port, err = splitAddress(cmp.Or(l.Advertised, l.Address)); err != nil {
		return nil, advertised, err
	}
	if n.cfg.Listen == "" {
		if index > 0 && l.Advertised == "" {
			advertised = meta.Address{Host: first.Host, Port: advertised.Port}
			if advertised.Port == 0 || advertised.Port == first.Port {
				advertised.Port = first.Port + int32(index)
			}
		}
		advertised.Host = cmp.Or(advertised.Host, first.Host, socketlessHost)
		return nil, advertised, nil
	}
	if unspecified(advertised.Host) {
		if advertised.Host, err = os.Hostname(); err != nil {
			return nil, advertised, fmt.Errorf("finding this host's name to advertise: %w", err)
		}
	}
	socket, err = net.Listen("tcp", l.Address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, advertised, fmt.Errorf("cannot listen on %s, since another program does: %w", l.Address, syscall.EADDRINUSE)
	}
	if err != nil {
		return nil, advertised, fmt.Errorf("cannot listen on %s: %w", l.Address, err)
	}
	n.onStop(func() { _ = socket.Close() }) // in case the server never started
	bound := socket.Addr().(*net.TCPAddr)
	advertised.Port = cmp.Or(advertised.Port, int32(bound.Port))
	if warning := exposure(l); warning != "" && !bound.IP.IsLoopback() {
		n.Logger.Warn(warning, "address", l.Address)
	}
	return socket, advertised, nil
}

// exposure returns the warning, if any, for a listener that other hosts can reach.
func exposure(l settings.Listener) string {
	switch {
	case !l.Authenticates():
		return "listening beyond loopback with no authentication: anyone who can reach this port can read, write and delete"
	case !l.Encrypts() && slices.Contains(l.Mechanisms, settings.Plain):
		return "listening beyond loopback with PLAIN and no TLS: anyone who can watch the network can read passwords"
	}
	return ""
}
