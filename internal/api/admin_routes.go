package api

import "github.com/twmb/franz-go/pkg/kmsg"

var adminRoutes = []route{
	{kmsg.CreateTopics, 0, 7, 1 * mib, answer((*Handler).createTopics)},
	{kmsg.DeleteTopics, 0, 6, 1 * mib, answer((*Handler).deleteTopics)},
	{kmsg.CreatePartitions, 0, 3, 1 * mib, answer((*Handler).createPartitions)},
	{kmsg.DescribeConfigs, 0, 4, 1 * mib, answer((*Handler).describeConfigs)},
	{kmsg.AlterConfigs, 0, 2, 1 * mib, answer((*Handler).alterConfigs)},
	{kmsg.IncrementalAlterConfigs, 0, 1, 1 * mib, answer((*Handler).incrementalAlterConfigs)},
	{kmsg.DescribeCluster, 0, 2, 64 * kib, answer((*Handler).describeCluster)},
	{kmsg.DescribeTopicPartitions, 0, 0, 1 * mib, answer((*Handler).describeTopicPartitions)},
	{kmsg.DescribeLogDirs, 0, 5, 1 * mib, answer((*Handler).describeLogDirs)},
	{kmsg.AlterClientQuotas, 0, 1, 1 * mib, answer((*Handler).alterClientQuotas)},
	{kmsg.DescribeClientQuotas, 0, 1, 1 * mib, answer((*Handler).describeClientQuotas)},
}
