package node

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/pawlmq/pawl/internal/meta"
)

// socketlessAddress is advertised by a node that has only Dial.
const socketlessAddress = "pawl.invalid:9092"

const maxHostBytes = 255

func splitAddress(address string) (host string, port int32, err error) {
	host, portText, err := net.SplitHostPort(address)
	number, portErr := strconv.ParseUint(portText, 10, 16)
	if err != nil || portErr != nil || len(host) > maxHostBytes || strings.ContainsAny(host, "/ ,") {
		return "", 0, fmt.Errorf("%q is not host:port, such as 127.0.0.1:9092", address)
	}
	return host, int32(number), nil
}

func unspecified(host string) bool { return host == "" || net.ParseIP(host).IsUnspecified() }

func checkAddresses(listen, advertise string) error {
	if _, _, err := splitAddress(listen); listen != "" && err != nil {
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

// listen opens the Kafka port, if there is to be one, and returns where clients
// are to find it.
func listen(address, advertise string, logger *slog.Logger) (listener net.Listener, self meta.Node, err error) {
	if self.Host, self.Port, err = splitAddress(cmp.Or(advertise, address, socketlessAddress)); err != nil || address == "" {
		return nil, self, err
	}
	if unspecified(self.Host) {
		if self.Host, err = os.Hostname(); err != nil {
			return nil, self, fmt.Errorf("finding this host's name to advertise: %w", err)
		}
	}
	listener, err = net.Listen("tcp", address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, self, fmt.Errorf("cannot listen on %s, since another program does: %w", address, syscall.EADDRINUSE)
	}
	if err != nil {
		return nil, self, fmt.Errorf("cannot listen on %s: %w", address, err)
	}
	bound := listener.Addr().(*net.TCPAddr)
	self.Port = cmp.Or(self.Port, int32(bound.Port))
	if !bound.IP.IsLoopback() {
		logger.Warn("listening beyond loopback with no authentication: anyone who can reach this port can read, write and delete", "address", address)
	}
	return listener, self, nil
}
