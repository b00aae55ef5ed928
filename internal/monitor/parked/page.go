package parked

import (
	"cmp"
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

// The limits of /api/waiting.
const (
	// MaxLimit is the most requests in one Page.
	MaxLimit = 1000
	// maxPartitions is how many of one request's partitions are named.
	maxPartitions = 100
	// maxTextBytes cuts what a client chose: its id may have 32 KiB.
	maxTextBytes = 1024
)

// A Page is the answer of /api/waiting: some of one node's parked requests,
// oldest first.
type Page struct {
	Node     int32   `json:"node"`
	Total    int     `json:"total"` // in all pages together
	Offset   int     `json:"offset"`
	Requests []Entry `json:"requests"`
}

// An Entry is one parked request in a Page. Its texts may hold any character.
type Entry struct {
	Purgatory string `json:"purgatory"`
	Kind      string `json:"kind"`
	ClientID  string `json:"clientId"`
	Subject   string `json:"subject,omitempty"`
	// Topics may name fewer partitions than PartitionCount.
	Topics         []Topic `json:"topics"`
	PartitionCount int     `json:"partitionCount"`
	AgeMs          int64   `json:"ageMs"`
	// Deadline is zero, and RemainingMs nil, if the request has no deadline.
	Deadline    time.Time `json:"deadline,omitzero"`
	RemainingMs *int64    `json:"remainingMs,omitempty"`
	Missing     string    `json:"missing"`
}

// A Topic is the partitions of one topic that a request waits on.
type Topic struct {
	Name       string  `json:"name"`
	Partitions []int32 `json:"partitions"`
}

// Collect returns a page of the requests whose kind, client id, subject or one
// of whose topics contains filter, in any letter case.
func Collect(sources []Source, filter string, offset, limit int) Page {
	type found struct {
		Request
		source string
	}
	var all []found
	filter = strings.ToLower(filter)
	for _, source := range sources {
		for _, request := range source.List() {
			if filter == "" || request.Describe().mentions(filter) {
				all = append(all, found{request, source.Name})
			}
		}
	}
	slices.SortStableFunc(all, func(a, b found) int { return cmp.Compare(b.Age, a.Age) })
	page := Page{Total: len(all), Offset: offset, Requests: []Entry{}}
	all = all[min(offset, len(all)):]
	for _, f := range all[:min(limit, len(all))] {
		page.Requests = append(page.Requests, f.entry(f.source))
	}
	return page
}

func (d Details) mentions(lower string) bool {
	in := func(text string) bool { return strings.Contains(strings.ToLower(text), lower) }
	for i, p := range d.Partitions {
		if (i == 0 || p.Topic != d.Partitions[i-1].Topic) && in(p.Topic) {
			return true
		}
	}
	return in(d.Kind) || in(d.ClientID) || in(d.Subject)
}

func (r Request) entry(source string) Entry {
	d := r.Describe()
	e := Entry{
		Purgatory: source, Kind: d.Kind, ClientID: clip(d.ClientID), Subject: clip(d.Subject), Missing: clip(d.Missing),
		Topics: []Topic{}, PartitionCount: len(d.Partitions), AgeMs: milliseconds(r.Age),
	}
	if !r.Deadline.IsZero() {
		e.Deadline, e.RemainingMs = r.Deadline.UTC(), new(milliseconds(time.Until(r.Deadline)))
	}
	sorted := slices.SortedFunc(slices.Values(d.Partitions), func(a, b Partition) int {
		return cmp.Or(cmp.Compare(a.Topic, b.Topic), cmp.Compare(a.Index, b.Index))
	})
	for i, p := range sorted[:min(len(sorted), maxPartitions)] {
		if i == 0 || p.Topic != sorted[i-1].Topic {
			e.Topics = append(e.Topics, Topic{Name: p.Topic})
		}
		last := &e.Topics[len(e.Topics)-1]
		last.Partitions = append(last.Partitions, p.Index)
	}
	return e
}

func milliseconds(d time.Duration) int64 { return max(d.Round(time.Millisecond).Milliseconds(), 0) }

// clip cuts a text that is too long to show, between two characters.
func clip(text string) string {
	if len(text) <= maxTextBytes {
		return text
	}
	end := maxTextBytes
	for end > maxTextBytes-utf8.UTFMax && !utf8.RuneStart(text[end]) {
		end--
	}
	return text[:end] + "…"
}
