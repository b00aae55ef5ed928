package api

import (
	"context"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/cluster/controller"
	"github.com/pawlmq/pawl/internal/cluster/peer"
	"github.com/pawlmq/pawl/internal/protocol/errcode"
	"github.com/pawlmq/pawl/internal/protocol/wire"
	"github.com/pawlmq/pawl/internal/settings"
)

// A few bytes of request ask for kilobytes of settings, so one answer has a
// limit, and a much lower one for resources that it has described already.
const (
	maxConfigAnswerBytes  = 32 * mib
	maxConfigRepeatsBytes = 1 * mib

	// askOthersTimeout bounds the time that one request spends asking other nodes.
	askOthersTimeout = 5 * time.Second
)

var (
	errConfigAnswerFull = errcode.Errorf(kerr.PolicyViolation, "the answer is full: ask about fewer resources at a time")
	errResourceType     = errcode.Errorf(kerr.InvalidRequest, "the request has a resource of a type that Kafka does not define")
)

func (h *Handler) describeConfigs(call *wire.Request, req *kmsg.DescribeConfigsRequest, resp *kmsg.DescribeConfigsResponse) error {
	_ = h.Controller.QuickRefresh(call.Context()) // without a quorum, this node's metadata is used as it is
	ctx, cancel := h.Controller.WithTimeout(call.Context(), askOthersTimeout)
	defer cancel()
	// A request from another node is not forwarded again, which could loop if an address is stale.
	d := configDescriber{Handler: h, req: req, mayAsk: call.ClientID != peer.ClientID, described: map[controller.Resource]bool{}}
	// As in Kafka, one undefined type fails every resource.
	if slices.ContainsFunc(req.Resources, hasUndefinedType) {
		d.refusal = errResourceType
	}
	resp.Resources = make([]kmsg.DescribeConfigsResponseResource, len(req.Resources))
	for i, resource := range req.Resources {
		configs, err := d.describe(ctx, resource)
		if err := reserveReply(call, 1, configBytes(configs)); err != nil {
			return err
		}
		result := &resp.Resources[i]
		result.ResourceType, result.ResourceName, result.Configs = resource.ResourceType, resource.ResourceName, configs
		result.ErrorCode, result.ErrorMessage = itemError(i, err)
	}
	return nil
}

func hasUndefinedType(resource kmsg.DescribeConfigsRequestResource) bool {
	return resource.ResourceType.String() == kmsg.ConfigResourceTypeUnknown.String()
}

// A configDescriber describes the resources of one request, within the limits.
type configDescriber struct {
	*Handler
	req     *kmsg.DescribeConfigsRequest
	mayAsk  bool
	refusal error // of all further resources

	described                 map[controller.Resource]bool
	answerBytes, repeatsBytes int
}

func (d *configDescriber) describe(
	ctx context.Context, asked kmsg.DescribeConfigsRequestResource,
) ([]kmsg.DescribeConfigsResponseResourceConfig, error) {
	resource := controller.Resource{Type: int8(asked.ResourceType), Name: asked.ResourceName}
	switch {
	case d.refusal != nil:
		return nil, d.refusal
	case d.described[resource] && d.repeatsBytes >= maxConfigRepeatsBytes:
		return nil, errConfigAnswerFull
	}
	configs, err := d.all(ctx, resource)
	if err != nil {
		return nil, err
	}
	// A repeat costs its work even if the names filter most of it out.
	if d.described[resource] {
		d.repeatsBytes += max(configBytes(configs), kib)
	}
	d.described[resource] = true
	if len(asked.ConfigNames) > 0 {
		configs = slices.Clone(slices.DeleteFunc(configs, func(c kmsg.DescribeConfigsResponseResourceConfig) bool {
			return !slices.Contains(asked.ConfigNames, c.Name)
		}))
	}
	if d.answerBytes += configBytes(configs); d.answerBytes > maxConfigAnswerBytes {
		d.refusal = errConfigAnswerFull
		return nil, d.refusal
	}
	return configs, nil
}

func (d *configDescriber) all(ctx context.Context, resource controller.Resource) ([]kmsg.DescribeConfigsResponseResourceConfig, error) {
	if node, ok := d.Controller.OtherNode(resource); ok && d.mayAsk {
		return d.ask(ctx, node, resource)
	}
	entries, err := d.Controller.DescribeSettings(resource)
	configs := make([]kmsg.DescribeConfigsResponseResourceConfig, len(entries))
	for i, entry := range entries {
		configs[i] = d.encode(entry)
	}
	return configs, err
}

// ask has another node describe itself, since only it knows its static settings.
func (d *configDescriber) ask(
	ctx context.Context, node int32, resource controller.Resource,
) ([]kmsg.DescribeConfigsResponseResourceConfig, error) {
	resp, err := d.Peers.Do(ctx, node, &kmsg.DescribeConfigsRequest{
		Version: 4, IncludeSynonyms: d.req.IncludeSynonyms, IncludeDocumentation: d.req.IncludeDocumentation,
		Resources: []kmsg.DescribeConfigsRequestResource{{ResourceType: kmsg.ConfigResourceTypeBroker, ResourceName: resource.Name}},
	})
	if err != nil {
		return nil, errcode.Errorf(kerr.BrokerNotAvailable, "%w", err)
	}
	described := resp.(*kmsg.DescribeConfigsResponse).Resources
	if len(described) != 1 || described[0].ErrorCode != 0 {
		return nil, errcode.Errorf(kerr.BrokerNotAvailable, "node %d did not describe its settings", node)
	}
	configs := described[0].Configs
	for i := range configs {
		configs[i].IsDefault = configs[i].Source == kmsg.ConfigSource(settings.FromDefault)
	}
	return configs, nil
}

func (d *configDescriber) encode(entry settings.Entry) kmsg.DescribeConfigsResponseResourceConfig {
	config := kmsg.DescribeConfigsResponseResourceConfig{
		Name: entry.Name, Value: entry.Value, ReadOnly: entry.ReadOnly,
		IsSensitive: entry.Sensitive, ConfigType: kmsg.ConfigType(entry.Type),
		Source: kmsg.ConfigSource(entry.Source), IsDefault: entry.Source == settings.FromDefault,
	}
	if d.req.IncludeDocumentation {
		config.Documentation = new(entry.Doc)
	}
	if d.req.IncludeSynonyms {
		for _, s := range entry.Synonyms {
			config.ConfigSynonyms = append(config.ConfigSynonyms, kmsg.DescribeConfigsResponseResourceConfigConfigSynonym{
				Name: s.Name, Value: new(s.Value), Source: kmsg.ConfigSource(s.Source),
			})
		}
	}
	return config
}

// configBytes returns an upper bound on the encoded size of configs.
func configBytes(configs []kmsg.DescribeConfigsResponseResourceConfig) (total int) {
	const fieldsBytes = 16
	length := func(s *string) int {
		if s == nil {
			return 0
		}
		return len(*s)
	}
	for _, c := range configs {
		total += fieldsBytes + len(c.Name) + length(c.Value) + length(c.Documentation)
		for _, s := range c.ConfigSynonyms {
			total += fieldsBytes + len(s.Name) + length(s.Value)
		}
	}
	return total
}
