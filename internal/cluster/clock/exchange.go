package clock

import (
	"context"
	"encoding/binary"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	// voteTag is the tagged field of ApiVersions in which a node asks for a vote and gets
	// it. Kafka's own tags count from 0. A node that does not know the field ignores it.
	voteTag = 0x7061_0001
	// A vote is the node's time, its wall clock, and 1 if it is confirmed.
	voteBytes = 8 + 8 + 1
	// askTimeout also bounds the error that network delay adds to a vote.
	askTimeout = time.Second
)

// Answer adds this node's vote to resp, if req is from a node that asks for it.
func (c *Clock) Answer(req *kmsg.ApiVersionsRequest, resp *kmsg.ApiVersionsResponse) {
	if _, asked := voteField(&req.UnknownTags); !asked {
		return
	}
	c.mu.Lock()
	c.read()
	v := c.timeline.vote()
	c.mu.Unlock()
	field := make([]byte, voteBytes)
	binary.BigEndian.PutUint64(field, uint64(v.now))
	binary.BigEndian.PutUint64(field[8:], uint64(v.wall))
	if v.confirmed {
		field[16] = 1
	}
	resp.UnknownTags.Set(voteTag, field)
}

func voteField(tags *kmsg.Tags) (field []byte, ok bool) {
	tags.Each(func(tag uint32, value []byte) {
		if tag == voteTag {
			field, ok = value, true
		}
	})
	return field, ok
}

// An answer is another node's response, and when it arrived by this node's monotonic clock.
type answer struct {
	field []byte // empty from a node that cannot tell its time
	at    time.Time
	took  time.Duration
}

func (c *Clock) livePeers() (ids []int32) {
	for id := range c.cfg.Cluster.Registrations() {
		if id != c.cfg.NodeID {
			ids = append(ids, id)
		}
	}
	return ids
}

// ask returns the answers that came in time.
func (c *Clock) ask(ctx context.Context, peers []int32) (answers []answer) {
	ctx, cancel := c.cfg.Wheel.WithTimeout(ctx, askTimeout)
	defer cancel()
	var mu sync.Mutex
	var asking sync.WaitGroup
	for _, id := range peers {
		asking.Go(func() {
			req := kmsg.NewPtrApiVersionsRequest()
			req.Version, req.ClientSoftwareName, req.ClientSoftwareVersion = 3, "pawl", "1"
			req.UnknownTags.Set(voteTag, nil)
			sent := time.Now()
			resp, err := c.cfg.Peers.Do(ctx, id, req)
			// A process that was paused can get an old answer before its timeout fires.
			if err != nil || time.Since(sent) > askTimeout {
				return
			}
			field, _ := voteField(&resp.(*kmsg.ApiVersionsResponse).UnknownTags)
			mu.Lock()
			defer mu.Unlock()
			answers = append(answers, answer{field, time.Now(), time.Since(sent)})
		})
	}
	asking.Wait()
	return answers
}

// lagMsOf returns how far the answers may be behind the true time, because of network delay and rounding.
func lagMsOf(answers []answer) (ms int64) {
	const roundings = 3
	for _, a := range answers {
		ms = max(ms, a.took.Milliseconds()+roundings)
	}
	return ms
}

// votesOf returns the votes as they would be now.
func votesOf(answers []answer) (votes []vote) {
	for _, a := range answers {
		if len(a.field) >= voteBytes {
			now, wall := int64(binary.BigEndian.Uint64(a.field)), int64(binary.BigEndian.Uint64(a.field[8:]))
			sinceMs := time.Since(a.at).Milliseconds()
			votes = append(votes, vote{now + sinceMs, wall + sinceMs, a.field[16] == 1})
		}
	}
	return votes
}
