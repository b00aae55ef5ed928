package api

import "github.com/twmb/franz-go/pkg/kmsg"

var securityRoutes = []route{
	{kmsg.SASLHandshake, 0, 1, 64 * kib, answer((*Handler).saslHandshake)},
	{kmsg.SASLAuthenticate, 0, 2, 64 * kib, answer((*Handler).saslAuthenticate)},
	{kmsg.DescribeUserSCRAMCredentials, 0, 0, 1 * mib, answer((*Handler).describeUserScramCredentials)},
	{kmsg.AlterUserSCRAMCredentials, 0, 0, 1 * mib, answer((*Handler).alterUserScramCredentials)},
}
