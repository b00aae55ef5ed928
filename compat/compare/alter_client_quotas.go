package compare

import (
	"fmt"
	"reflect"

	"github.com/twmb/franz-go/pkg/kmsg"
)

var alterClientQuotas = kind{key: kmsg.AlterClientQuotas, weight: 10, changes: metadata, generate: generateAlterClientQuotas}

func generateAlterClientQuotas(w *world, version int16) kmsg.Request {
	request := &kmsg.AlterClientQuotasRequest{
		Version: version, ValidateOnly: w.chance(15),
		Entries: several(w, func() kmsg.AlterClientQuotasRequestEntry {
			entry := kmsg.AlterClientQuotasRequestEntry{Ops: several(w, w.quotaChange)}
			for _, entityType := range w.entityTypes() {
				entry.Entity = append(entry.Entity, kmsg.AlterClientQuotasRequestEntryEntity{Type: entityType, Name: w.entityName()})
			}
			return entry
		}),
	}
	// Kafka refuses an entity that is named twice, and applies its first entry all the same.
	named := map[string]bool{}
	for _, entry := range request.Entries {
		parts := map[string]string{} // of two parts of one type, the last counts
		for _, part := range entry.Entity {
			parts[part.Type] = render(reflect.ValueOf(part.Name))
		}
		entity := fmt.Sprint(parts)
		request.ValidateOnly, named[entity] = request.ValidateOnly || named[entity], true
	}
	return request
}

func (w *world) entityTypes() []string {
	usual := oneOf(w, []string{"client-id"}, []string{"client-id"}, []string{"user"}, []string{"user", "client-id"})
	return mostly(w, usual, nil, []string{"planet"}, []string{""}, []string{"user", "user"}, []string{"ip", "user"})
}

// entityName returns a name, or nil for the default entity.
func (w *world) entityName() *string {
	return mostly(w, oneOf(w, new("ann"), new("bob"), nil), new(""), new("a/b %"))
}

// quotaChange never sets a rate low enough to throttle the comparison itself.
func (w *world) quotaChange() kmsg.AlterClientQuotasRequestEntryOp {
	return kmsg.AlterClientQuotasRequestEntryOp{
		Key:    mostly(w, oneOf(w, "producer_byte_rate", "consumer_byte_rate"), "no_such_rate", "connection_creation_rate"),
		Value:  mostly(w, oneOf(w, 1e9, 2e9), 0, -1, 1e9+0.5, 1e30),
		Remove: w.chance(20),
	}
}

func (p *peer) removeAllQuotas() error {
	quotas, err := ask[*kmsg.DescribeClientQuotasResponse](p, &kmsg.DescribeClientQuotasRequest{})
	if err != nil {
		return err
	}
	request := &kmsg.AlterClientQuotasRequest{}
	for _, quota := range quotas.Entries {
		var entry kmsg.AlterClientQuotasRequestEntry
		for _, part := range quota.Entity {
			entry.Entity = append(entry.Entity, kmsg.AlterClientQuotasRequestEntryEntity{Type: part.Type, Name: part.Name})
		}
		for _, value := range quota.Values {
			entry.Ops = append(entry.Ops, kmsg.AlterClientQuotasRequestEntryOp{Key: value.Key, Remove: true})
		}
		request.Entries = append(request.Entries, entry)
	}
	_, err = ask[*kmsg.AlterClientQuotasResponse](p, request)
	return err
}
