// Package storetest has the tests that every implementation of meta.Store must pass. It may import meta.
package storetest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pawlmq/pawl/internal/cluster/meta"
)

// LeaseTTL is what a shared store's leases should be given.
const LeaseTTL = 3 * time.Second

// A Kind makes a new, empty store, and returns a function that connects to it. If the store is not shared,
// the tests close each connection before they make the next.
type Kind func(t *testing.T) (connect func() meta.Store)

// Run runs the contract's tests on a kind of store. If wrap is not nil, it runs each case, as synctest.Test
// can.
func Run(t *testing.T, kind Kind, wrap func(*testing.T, func(*testing.T))) {
	for name, check := range contract {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			run := func(t *testing.T) { check(&subject{T: t, connect: kind(t)}) }
			if wrap == nil {
				run(t)
			} else {
				wrap(t, run)
			}
		})
	}
}

type subject struct {
	*testing.T
	connect func() meta.Store
}

func (s *subject) open() *Watcher { return Watch(s.T, s.connect()) }

// A Watcher is a Store together with all the changes that its watch has delivered. Its methods fail the test
// rather than return errors, and retry while the store is unavailable.
type Watcher struct {
	meta.Store
	t *testing.T

	mu      sync.Mutex
	changes []meta.Change
	entries map[string]meta.Entry
}

// Watch follows store until the test ends, and then closes it.
func Watch(t *testing.T, store meta.Store) *Watcher {
	t.Helper()
	w := &Watcher{Store: store, t: t, entries: map[string]meta.Entry{}}
	t.Cleanup(func() { _ = store.Close() }) // the test may have done so
	w.must(w.retry(func() error { return store.Watch(w.apply) }))
	return w
}

func (w *Watcher) apply(change meta.Change) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if n := len(w.changes); n > 0 && change.Revision <= w.changes[n-1].Revision {
		w.t.Errorf("revision %d came after %d", change.Revision, w.changes[n-1].Revision)
	}
	w.changes = append(w.changes, change)
	for _, entry := range change.Entries {
		w.entries[entry.Key] = entry
		if entry.Value == nil {
			delete(w.entries, entry.Key)
		}
	}
}

func (w *Watcher) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

// retry repeats a call while the store is unavailable, since a request can time out on a busy machine.
func (w *Watcher) retry(try func() error) (err error) {
	w.Await("the store", func() bool {
		err = try()
		return !errors.Is(err, meta.ErrUnavailable)
	})
	return err
}

// Await polls until done.
func (w *Watcher) Await(what string, done func() bool) {
	w.t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			w.t.Fatalf("waited in vain for %s", what)
		}
	}
}

// Txn returns a transaction that puts each "key=value", and deletes each bare key.
func Txn(writes ...string) meta.Txn {
	txn := meta.Txn{Put: map[string]json.RawMessage{}}
	for _, write := range writes {
		key, value, isPut := strings.Cut(write, "=")
		txn.Put[key] = nil
		if isPut {
			txn.Put[key] = json.RawMessage(value)
		}
	}
	return txn
}

// Do commits, and returns the revision.
func (w *Watcher) Do(txn meta.Txn) int64 {
	w.t.Helper()
	revision, err := w.try(txn)
	w.must(err)
	return revision
}

func (w *Watcher) try(txn meta.Txn) (revision int64, err error) {
	err = w.retry(func() (err error) {
		revision, err = w.Commit(w.t.Context(), txn)
		return err
	})
	return revision, err
}

// Seen returns what the watcher has now, as sorted "key=value" with spaces between.
func (w *Watcher) Seen() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return text(slices.Collect(maps.Values(w.entries)))
}

// Fresh is Seen after a Refresh.
func (w *Watcher) Fresh() string {
	w.t.Helper()
	w.must(w.retry(func() error { return w.Refresh(w.t.Context()) }))
	return w.Seen()
}

// Changes returns the changes that the watch has delivered. The first is the store's whole content.
func (w *Watcher) Changes() []meta.Change {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.changes)
}

// Want fails the test unless Fresh returns content.
func (w *Watcher) Want(content string) {
	w.t.Helper()
	if got := w.Fresh(); got != content {
		w.t.Errorf("the store has %.300q, not %.300q", got, content)
	}
}

func (w *Watcher) read(prefix string) (entries []meta.Entry) {
	w.t.Helper()
	w.must(w.retry(func() (err error) {
		entries, err = w.Read(w.t.Context(), prefix)
		return err
	}))
	return entries
}

func text(entries []meta.Entry) string {
	var items []string
	for _, entry := range entries {
		if entry.Value == nil {
			items = append(items, entry.Key)
		} else {
			items = append(items, fmt.Sprintf("%s=%s", entry.Key, entry.Value))
		}
	}
	slices.Sort(items)
	return strings.Join(items, " ")
}

// closed reports whether the store's calls fail with fs.ErrClosed, as they must after Close.
func closed(ctx context.Context, store meta.Store) bool {
	_, commitErr := store.Commit(ctx, Txn("a=1"))
	_, readErr := store.Read(ctx, "")
	return errors.Is(commitErr, fs.ErrClosed) && errors.Is(readErr, fs.ErrClosed)
}
