package api

import (
	"regexp"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/protocol/wire"
)

const maxAPIVersionsVersion = 5

// serveAPIVersions answers an unknown version in the form of v0, which every client
// can read, and lists the versions to use instead.
func (h *Handler) serveAPIVersions(call *wire.Request) error {
	if call.Version >= 0 && call.Version <= maxAPIVersionsVersion {
		return answer((*Handler).apiVersions).serve(h, call)
	}
	resp := kmsg.NewPtrApiVersionsResponse()
	resp.ErrorCode = kerr.UnsupportedVersion.Code
	resp.ApiKeys = []kmsg.ApiVersionsResponseApiKey{{ApiKey: call.Key, MaxVersion: maxAPIVersionsVersion}}
	send(call, resp)
	return nil
}

var softwareName = regexp.MustCompile(`^[a-zA-Z0-9]([a-zA-Z0-9.-]*[a-zA-Z0-9])?$`)

func (h *Handler) apiVersions(_ *wire.Request, req *kmsg.ApiVersionsRequest, resp *kmsg.ApiVersionsResponse) error {
	switch {
	case req.Version >= 3 && (!softwareName.MatchString(req.ClientSoftwareName) || !softwareName.MatchString(req.ClientSoftwareVersion)),
		(req.ClusterID == nil) != (req.NodeID == -1):
		resp.ErrorCode = kerr.InvalidRequest.Code
		return nil
	case req.ClusterID != nil && (*req.ClusterID != h.Cluster.ID() || req.NodeID != h.Settings.Broker().NodeID):
		// The client was routed to another broker than the one it meant (KIP-1242).
		resp.ErrorCode = kerr.RebootstrapRequired.Code
		return nil
	}
	h.Clock.Answer(req, resp)
	for i := range typeByKey {
		if t := &typeByKey[i]; t.dispatcher.serve != nil {
			resp.ApiKeys = append(resp.ApiKeys, kmsg.ApiVersionsResponseApiKey{
				ApiKey: t.key.Int16(), MinVersion: t.minVersion, MaxVersion: t.maxVersion,
			})
		}
	}
	// Producers choose KIP-890's protocol by this feature. It never changes, so
	// neither does its epoch. Before v4, clients cannot read a minimum of 0.
	const feature, level = "transaction.version", 2
	resp.FinalizedFeaturesEpoch = 1
	resp.FinalizedFeatures = []kmsg.ApiVersionsResponseFinalizedFeature{{Name: feature, MinVersionLevel: level, MaxVersionLevel: level}}
	if req.Version >= 4 {
		resp.SupportedFeatures = []kmsg.ApiVersionsResponseSupportedFeature{{Name: feature, MaxVersion: level}}
	}
	return nil
}
