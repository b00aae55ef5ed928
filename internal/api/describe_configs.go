package api

import (
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/controller"
	"github.com/pawlmq/pawl/internal/errcode"
	"github.com/pawlmq/pawl/internal/settings"
	"github.com/pawlmq/pawl/internal/wire"
)

// A few bytes of request ask for kilobytes of settings, so one answer has a
// limit, and a much lower one for resources that it has described already.
const (
	maxConfigAnswerBytes  = 32 * mib
	maxConfigRepeatsBytes = 1 * mib
	// configMemoryFactor is the memory that an answer takes, built and encoded,
	// for each of its bytes.
	configMemoryFactor = 4
)

var (
	errConfigAnswerFull = errcode.Errorf(kerr.PolicyViolation, "the answer is full: ask about fewer resources at a time")
	errResourceType     = errcode.Errorf(kerr.InvalidRequest, "the request has a resource of a type that Kafka does not define")
)

func (h *Handler) describeConfigs(call *wire.Request, req *kmsg.DescribeConfigsRequest, resp *kmsg.DescribeConfigsResponse) error {
	d := configDescriber{controller: h.Controller, req: req, described: map[controller.Resource]bool{}}
	// As in Kafka, one undefined type fails every resource.
	if slices.ContainsFunc(req.Resources, hasUndefinedType) {
		d.refusal = errResourceType
	}
	resp.Resources = make([]kmsg.DescribeConfigsResponseResource, len(req.Resources))
	for i, resource := range req.Resources {
		configs, err := d.describe(resource)
		if err := call.Reserve(configMemoryFactor * configBytes(configs)); err != nil {
			return err
		}
		result := &resp.Resources[i]
		result.ResourceType, result.ResourceName, result.Configs = resource.ResourceType, resource.ResourceName, configs
		result.ErrorCode, result.ErrorMessage = verdict(i, err)
	}
	return nil
}

func hasUndefinedType(resource kmsg.DescribeConfigsRequestResource) bool {
	return resource.ResourceType.String() == kmsg.ConfigResourceTypeUnknown.String()
}

// A configDescriber describes the resources of one request, within the limits.
type configDescriber struct {
	controller *controller.Controller
	req        *kmsg.DescribeConfigsRequest
	refusal    error // of all further resources

	described                 map[controller.Resource]bool
	answerBytes, repeatsBytes int
}

func (d *configDescriber) describe(asked kmsg.DescribeConfigsRequestResource) ([]kmsg.DescribeConfigsResponseResourceConfig, error) {
	resource := controller.Resource{Type: int8(asked.ResourceType), Name: asked.ResourceName}
	switch {
	case d.refusal != nil:
		return nil, d.refusal
	case d.described[resource] && d.repeatsBytes >= maxConfigRepeatsBytes:
		return nil, errConfigAnswerFull
	}
	entries, err := d.controller.DescribeSettings(resource)
	if err != nil {
		return nil, err
	}
	configs := make([]kmsg.DescribeConfigsResponseResourceConfig, len(entries))
	for i, entry := range entries {
		configs[i] = d.encode(entry)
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

func (d *configDescriber) encode(entry settings.Entry) kmsg.DescribeConfigsResponseResourceConfig {
	config := kmsg.DescribeConfigsResponseResourceConfig{
		Name: entry.Name, Value: entry.Value, ReadOnly: entry.ReadOnly, ConfigType: kmsg.ConfigType(entry.Type),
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
