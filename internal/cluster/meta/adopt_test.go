package meta

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/pawlmq/pawl/internal/storage/vfs"
)

// claimed returns a single node's metadata, and a store that it has claimed.
func claimed(t *testing.T, plan func(*Edit)) (*Single, Store, error) {
	own := follow(t, vfs.NewMemory())
	update(t, own, func(e *Edit) { e.SetCluster("id", SupportedLevel); plan(e) })
	single, err := ReadSingle(t.Context(), own.store, 1)
	if err != nil {
		t.Fatal(err)
	}
	store := new(Memory).Connect(0)
	t.Cleanup(func() { _ = store.Close() })
	return single, store, single.Claim(t.Context(), store)
}

func TestLargeRecordsAreAdoptedWithinTheStoresLimits(t *testing.T) {
	large := func(bytes int) map[string]string { return map[string]string{"k": strings.Repeat("v", bytes)} }
	single, store, err := claimed(t, func(e *Edit) {
		for node := range int32(5) {
			e.SetSettings(node, large(MaxItemBytes*2/3))
		}
		e.put(credentialPrefix+"alice", Credentials{"SCRAM-SHA-256": {Iterations: 4096}})
	})
	if err == nil {
		err = single.Copy(t.Context(), store, uuid.New())
	}
	settings, _ := store.Read(t.Context(), settingsPrefix)
	users, _ := store.Read(t.Context(), credentialPrefix)
	if err != nil || len(settings) != 5 || len(users) != 1 {
		t.Errorf("%d settings and %d users were copied: %v", len(settings), len(users), err)
	}
	_, store, err = claimed(t, func(e *Edit) { e.SetSettings(1, large(MaxItemBytes)) })
	if written, _ := store.Read(t.Context(), ""); err == nil || !strings.Contains(err.Error(), "settings/1") || len(written) != 0 {
		t.Errorf("a record that is too large got %v, and left %d keys", err, len(written))
	}
}

func TestAnAdoptionDoesNotOverwriteATopicThatAClientMadeMeanwhile(t *testing.T) {
	single, store, err := claimed(t, func(e *Edit) { e.PutTopic(newTopic("t", 1)) })
	if err != nil {
		t.Fatal(err)
	}
	commit(t, store, Txn{Put: map[string]json.RawMessage{topicPrefix + "t": encode(recordOf(newTopic("t", 1)))}})
	err = single.Copy(t.Context(), store, uuid.New())
	if _, underWay, _ := Adopting(t.Context(), store); err == nil || !strings.Contains(err.Error(), `topic "t"`) || !underWay {
		t.Errorf("the copy got %v", err)
	}
	commit(t, store, Txn{Put: map[string]json.RawMessage{topicPrefix + "t": nil}})
	err = single.Copy(t.Context(), store, uuid.New())
	if _, underWay, _ := Adopting(t.Context(), store); err != nil || underWay {
		t.Errorf("once that topic was deleted, the copy got %v", err)
	}
}
