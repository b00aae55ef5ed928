package api

import (
	"math"
	"slices"

	"github.com/twmb/franz-go/pkg/kmsg"
)

// A route is one request type: its versions, its largest frame and its server.
type route struct {
	key      kmsg.Key
	min, max int16
	maxBytes int
	serve    serveFunc
}

const (
	kib = 1 << 10
	mib = 1 << 20
)

var routes = []route{
	{kmsg.Produce, 0, 13, math.MaxInt32, (*Handler).produce}, // socket.request.max.bytes is its limit
	{kmsg.Fetch, 0, 18, 16 * mib, (*Handler).fetch},
	{kmsg.ListOffsets, 0, 11, 4 * mib, answer((*Handler).listOffsets)},
	{kmsg.Metadata, 0, 13, 4 * mib, answer((*Handler).metadata)},
	{kmsg.ApiVersions, 0, maxAPIVersionsVersion, 64 * kib, (*Handler).serveAPIVersions},
	{kmsg.DeleteRecords, 0, 2, 2 * mib, answerLater((*Handler).deleteRecords)},
	{kmsg.InitProducerID, 0, 5, 128 * kib, answer((*Handler).initProducerID)},
	{kmsg.OffsetForLeaderEpoch, 0, 4, 2 * mib, answer((*Handler).offsetForLeaderEpoch)},
	{kmsg.DescribeProducers, 0, 0, 1 * mib, answer((*Handler).describeProducers)},
}

// longPolls are the requests that wait for other clients, not for the disk.
var longPolls = map[kmsg.Key]bool{kmsg.Fetch: true}

type indexedRoute struct {
	route
	name         string
	flexibleFrom int16 // the first version with compact fields and tags
}

// routeByKey is filled by init, since ApiVersions, one of the routes, reads it.
var routeByKey [kmsg.MaxKey + 1]indexedRoute

func init() {
	for _, r := range slices.Concat(routes, adminRoutes) {
		req := r.key.Request()
		for req.SetVersion(0); !req.IsFlexible() && req.GetVersion() <= r.max; {
			req.SetVersion(req.GetVersion() + 1)
		}
		routeByKey[r.key] = indexedRoute{r, r.key.Name(), req.GetVersion()}
	}
}
