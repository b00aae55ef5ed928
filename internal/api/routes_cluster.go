package api

import "github.com/twmb/franz-go/pkg/kmsg"

var clusterRoutes = []route{
	{kmsg.ElectLeaders, 0, 2, 1 * mib, answer((*Handler).electLeaders)},
	{kmsg.AlterPartitionAssignments, 0, 1, 1 * mib, answer((*Handler).alterPartitionReassignments)},
	{kmsg.ListPartitionReassignments, 0, 0, 1 * mib, answer((*Handler).listPartitionReassignments)},
	{kmsg.UnregisterBroker, 0, 0, 64 * kib, answer((*Handler).unregisterBroker)},
}
