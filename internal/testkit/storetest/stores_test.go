package storetest_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/storage/vfs"
	"github.com/pawlmq/pawl/internal/testkit/storetest"
)

func TestTheFileStoreKeepsTheContract(t *testing.T) {
	storetest.Run(t, func(t *testing.T) func() meta.Store {
		files := vfs.NewMemory()
		return func() meta.Store {
			store, err := meta.OpenFile(files, "/journal")
			if err != nil {
				t.Fatal(err)
			}
			return store
		}
	}, synctest.Test)
}

func TestTheMemoryStoreKeepsTheContract(t *testing.T) {
	storetest.Run(t, func(t *testing.T) func() meta.Store {
		var memory meta.Memory
		t.Cleanup(func() { time.Sleep(storetest.LeaseTTL) })
		return func() meta.Store { return memory.Connect(storetest.LeaseTTL) }
	}, synctest.Test)
}
