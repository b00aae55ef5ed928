package coordinator

import "testing"

func TestKeysGoToThePartitionsThatJavaWouldChoose(t *testing.T) {
	for key, want := range map[string]int32{
		"":                   0,
		"hello":              99162322 % 50,
		"é":                  0xe9 % 50,
		"😀":                  (31*0xd83d + 0xde00) % 50, // two UTF-16 units
		"Hello World":        862545276 % 50,            // its hash is negative
		"polygenelubricants": 0,                         // its hash has no absolute value
	} {
		if got := PartitionOf(key, 50); got != want {
			t.Errorf("%q is in partition %d, want %d", key, got, want)
		}
	}
}
