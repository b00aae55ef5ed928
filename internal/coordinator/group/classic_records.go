package group

import (
	"bytes"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/pawlmq/pawl/internal/invariant"
	"github.com/pawlmq/pawl/internal/storage/batch"
)

func (m *machine) replayClassicGroup(rawKey, rawValue []byte) error {
	var key kmsg.GroupMetadataKey
	if err := key.ReadFrom(rawKey); err != nil {
		return err
	}
	g := m.ensure(key.Group)
	g.membership = newClassic(m, g.id)
	if rawValue == nil {
		if !g.hasOffsets() {
			delete(m.groups, g.id)
		}
		return nil
	}
	var value kmsg.GroupMetadataValue
	if err := value.ReadFrom(rawValue); err != nil {
		return err
	}
	return g.membership.restore(&value)
}

// restore fills in a new group from its record.
func (c *classic) restore(value *kmsg.GroupMetadataValue) error {
	c.generation, c.protocolType, c.changedAt = value.Generation, value.ProtocolType, value.CurrentStateTimestamp
	if len(value.Members) > 0 {
		if value.Protocol == nil {
			return fmt.Errorf("group %q has members but no protocol", c.id)
		}
		c.state, c.protocol = Stable, *value.Protocol
		if value.Version == groupValueVersion && value.Leader == nil {
			c.state = Preparing
		}
	}
	for _, saved := range value.Members {
		if saved.RebalanceTimeoutMillis < 0 {
			saved.RebalanceTimeoutMillis = saved.SessionTimeoutMillis
		}
		mb := &member{
			group: c, id: saved.MemberID, instanceID: saved.InstanceID, clientID: saved.ClientID, clientHost: saved.ClientHost,
			assignment: bytes.Clone(saved.Assignment),
		}
		c.insert(mb)
		c.setOptions(mb, joinOptions{
			protocols:        []Protocol{{c.protocol, bytes.Clone(saved.Subscription)}},
			sessionTimeout:   time.Duration(saved.SessionTimeoutMillis) * time.Millisecond,
			rebalanceTimeout: time.Duration(saved.RebalanceTimeoutMillis) * time.Millisecond,
		})
		if c.leader == nil || value.Leader != nil && *value.Leader == mb.id {
			c.leader = mb
		}
	}
	c.subscribed = c.readSubscriptions()
	return nil
}

// record returns a stable or empty group as it would be stored now.
func (c *classic) record() *kmsg.GroupMetadataValue {
	invariant.Check(c.state != Preparing || len(c.members) == 0, "a record with a leader is never of a group that is preparing")
	value := &kmsg.GroupMetadataValue{
		Version: groupValueVersion, ProtocolType: c.protocolType, Generation: c.generation, CurrentStateTimestamp: c.changedAt,
	}
	for _, mb := range c.inOrder() {
		value.Protocol, value.Leader = &c.protocol, &c.leader.id
		value.Members = append(value.Members, mb.record(mb.assignment))
	}
	return value
}

// interimRecord returns a group during a rebalance. The format has no field
// for the state, so a record without a leader means PreparingRebalance. New members are left out, since
// they may not know their ids.
func (c *classic) interimRecord() *kmsg.GroupMetadataValue {
	value := &kmsg.GroupMetadataValue{
		Version: groupValueVersion, ProtocolType: c.protocolType, Generation: c.generation, CurrentStateTimestamp: c.host.Now(),
	}
	for _, mb := range c.inOrder() {
		if !mb.isNew {
			value.Protocol, value.Members = &c.protocol, append(value.Members, mb.record(nil))
		}
	}
	return value
}

func (mb *member) record(assignment []byte) kmsg.GroupMetadataValueMember {
	return kmsg.GroupMetadataValueMember{
		MemberID: mb.id, InstanceID: mb.instanceID, ClientID: mb.clientID, ClientHost: mb.clientHost,
		RebalanceTimeoutMillis: int32(mb.rebalanceTimeout.Milliseconds()), SessionTimeoutMillis: int32(mb.sessionTimeout.Milliseconds()),
		Subscription: mb.metadata(mb.group.protocol), Assignment: assignment,
	}
}

// store appends the group's record. Unlike write it applies nothing, since the
// record lacks the timers and the waiting requests.
func (c *classic) store(value *kmsg.GroupMetadataValue) error {
	builder := batch.NewBuilder()
	builder.Add(c.host.Now(), groupKey(c.id), value.AppendTo(nil))
	err := c.host.Append(builder.Build(), nil)
	if err != nil {
		c.warn("cannot store a group", "cause", err)
	}
	return err
}
