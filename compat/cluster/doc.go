// Package cluster tests how real processes form, join and repair a cluster, on
// loopback. The tests of --etcd need an etcd on the PATH.
package cluster
