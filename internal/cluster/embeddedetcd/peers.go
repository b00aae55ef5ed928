package embeddedetcd

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// maxPeers limits the nodes that run etcd, since each slows down every change.
const maxPeers = 9

// Peers gives the address at which each voting node takes etcd's traffic.
type Peers map[int32]string

var hostName = regexp.MustCompile(`^[a-z0-9_][a-z0-9_.-]*$`)

// ParsePeers reads a list such as "1=host-a:9093,2=host-b:9093".
func ParsePeers(list string) (Peers, error) {
	peers := Peers{}
	for item := range strings.SplitSeq(list, ",") {
		idText, addressText, ok := strings.Cut(strings.TrimSpace(item), "=")
		if !ok {
			return nil, fmt.Errorf("%q is not id=host:port, such as 1=host-a:9093", item)
		}
		id, err := strconv.ParseUint(idText, 10, 31)
		if err != nil {
			return nil, fmt.Errorf("%q is not a node id: it must be a number from 0 to 2147483647", idText)
		}
		address, err := parseAddress(addressText)
		if err != nil {
			return nil, fmt.Errorf("node %d's address %q %w", id, addressText, err)
		}
		for other, taken := range peers {
			if other == int32(id) {
				return nil, fmt.Errorf("node %d is listed twice", id)
			} else if taken == address {
				return nil, fmt.Errorf("nodes %d and %d have the same address, %s", other, id, address)
			}
		}
		peers[int32(id)] = address
		if len(peers) > maxPeers {
			return nil, fmt.Errorf("it lists more than %d nodes: for a larger cluster, use --etcd", maxPeers)
		}
	}
	return peers, nil
}

// parseAddress checks that other nodes can dial an address, and returns its canonical form.
func parseAddress(text string) (string, error) {
	host, portText, err := net.SplitHostPort(strings.ToLower(text))
	port, portErr := strconv.ParseUint(portText, 10, 16)
	ip := net.ParseIP(host)
	switch {
	case err != nil || portErr != nil || host != "" && ip == nil && (len(host) > 253 || !hostName.MatchString(host)):
		return "", errors.New("is not host:port, such as host-a:9093")
	case host == "" || ip.IsUnspecified() || port == 0:
		return "", errors.New("cannot be dialled by the others: name its host and port")
	case ip != nil:
		host = ip.String()
	}
	return net.JoinHostPort(host, strconv.Itoa(int(port))), nil
}

// IDs returns the node ids in order.
func (p Peers) IDs() []int32 { return slices.Sorted(maps.Keys(p)) }

// String returns the list as ParsePeers reads it.
func (p Peers) String() string {
	var items []string
	for _, id := range p.IDs() {
		items = append(items, fmt.Sprintf("%d=%s", id, p[id]))
	}
	return strings.Join(items, ",")
}
