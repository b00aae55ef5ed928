// Package soak runs three pawl processes, each in a network namespace of its own,
// through kills, freezes and partitions, and judges the outcome with the
// simulation's checker. Its benchmarks time failovers. It needs Linux, nftables,
// iproute2 and util-linux, and either root or unprivileged user namespaces.
package soak
