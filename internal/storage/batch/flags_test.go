package batch

import "testing"

func TestAChangedBatchKeepsOnlyTheFlagsThatKafkaKeeps(t *testing.T) {
	const undefined = 0x80
	for name, c := range map[string]struct {
		rules Rules
		want  uint16
	}{
		"stored as sent": {Rules{Codec: AsProduced}, deleteHorizonFlag | undefined},
		"stamped":        {Rules{Codec: AsProduced, LogAppendTime: true}, deleteHorizonFlag | logAppendTimeFlag},
		"recompressed":   {Rules{Codec: Gzip}, uint16(Gzip)},
	} {
		builder := NewBuilder()
		builder.Add(0, nil, []byte("a"))
		b := builder.Build()
		b.setAttributes(deleteHorizonFlag|undefined, deleteHorizonFlag|undefined)
		b.updateChecksum()
		c.rules.ProduceVersion, c.rules.MaxBytes = 9, 1000
		got, err := Accept(b, &c.rules)
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		if got.attributes() != c.want {
			t.Errorf("%s: the attributes are %#x, want %#x", name, got.attributes(), c.want)
		}
	}
}
