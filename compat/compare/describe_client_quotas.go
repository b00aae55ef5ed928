package compare

import "github.com/twmb/franz-go/pkg/kmsg"

var describeClientQuotas = kind{key: kmsg.DescribeClientQuotas, weight: 10, generate: generateDescribeClientQuotas}

func generateDescribeClientQuotas(w *world, version int16) kmsg.Request {
	request := &kmsg.DescribeClientQuotasRequest{Version: version, Strict: w.chance(40)}
	for _, entityType := range w.entityTypes() {
		component := kmsg.DescribeClientQuotasRequestComponent{
			EntityType: entityType,
			MatchType:  mostly(w, oneOf(w, kmsg.QuotasMatchTypeExact, kmsg.QuotasMatchTypeDefault, kmsg.QuotasMatchTypeAny), 9),
		}
		if component.MatchType == kmsg.QuotasMatchTypeExact || w.chance(8) {
			component.Match = w.entityName()
		}
		request.Components = append(request.Components, component)
	}
	return request
}
