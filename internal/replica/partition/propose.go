package partition

import (
	"slices"

	"github.com/pawlmq/pawl/internal/cluster/meta"
	"github.com/pawlmq/pawl/internal/invariant"
)

// A Log is one of the logs that share a record. Most records have one, and a schedule pair's has two.
type Log struct {
	*State
	// End and LastEpoch describe the log's last batch. They are unused if the log is not open.
	End       int64
	LastEpoch int32
}

// A Proposal is what a replica wants done about its partition's record.
type Proposal struct {
	// Record is to replace the current one, by compare-and-swap. It is nil if nothing need be written.
	Record *meta.Partition
	// Added lists the followers that Record adds to the ISR or verifies. The write must
	// depend on their broker registrations (KIP-903).
	Added []int32
	// Regressed lists those that it takes out of the ISR and the ELR, since they have lost records.
	Regressed []int32
	// ExtendLogs asks the caller to copy what the other replicas have beyond these logs, and
	// then to report LogsExtended.
	ExtendLogs bool
}

// MayPropose reports whether a new record can give Propose anything to do.
func (v View) MayPropose() bool {
	r := v.Record
	incompleteISR := len(r.ISR) < len(r.Replicas) || len(r.ELR)+len(r.Unverified) > 0
	return v.Held && (v.Broken() || r.Leader == meta.NoLeader || v.AheadOfLeader || v.Leads && incompleteISR)
}

// LogsExtended answers a Proposal's ExtendLogs, in the given leader epoch.
func (s *State) LogsExtended(epoch int32) Effects {
	s.extendedIn = epoch
	return ProposeRecord
}

// Propose returns what this node wants done about the record that the logs share. A broken
// replica leaves the ISR, a leader proposes its ISR, a follower reports that its leader lacks
// committed records, and while there is no leader a replica reports where its logs end.
func Propose(logs []Log, registrationOf func(node int32) meta.Registration) Proposal {
	first := &logs[0].view
	record, self, minISR := *first.Record, first.Self, first.Settings.MinInSyncReplicas
	anyLog := func(is func(View) bool) bool {
		return slices.ContainsFunc(logs, func(l Log) bool { return is(l.view) })
	}
	broken, ahead := anyLog(View.Broken), anyLog(func(v View) bool { return v.AheadOfLeader })

	switch {
	case anyLog(func(v View) bool { return !v.Held || v.Retired || v.Record.Revision != record.Revision }):
		return Proposal{} // if the logs are in mid-update, the last to be updated asks again
	case record.Leader != self && anyLog(func(v View) bool { return v.DelaysElection }):
		return Proposal{} // once healed it may be the best replica, even if there seems to be a leader now
	case broken && electable(&record, self) && len(record.Trusted()) > 1:
		return Proposal{Record: new(record.Distrust(self, minISR))}
	case !anyLog(func(v View) bool { return !v.Leads }):
		return proposeISR(logs, registrationOf)
	case ahead && electable(&record, self):
		return Proposal{Record: new(record.Distrust(record.Leader, minISR))}
	case ahead && !slices.Contains(record.Ahead, self):
		record.Ahead = append(slices.Clip(record.Ahead), self)
		return Proposal{Record: &record}
	case record.Leader != meta.NoLeader || first.Complete(self):
		return Proposal{}
	case record.Suspect() && anyLog(func(v View) bool { return v.TooDamaged }):
		// It can be refilled only once there is a leader, so the election must not wait for it.
		return proposeEnd(record, meta.LogEnd{Node: self, Epoch: -1, Offset: -1})
	case broken:
		return Proposal{}
	}
	return reportLogEnds(logs)
}

// reportLogEnds lets an election compare this replica with the others.
func reportLogEnds(logs []Log) Proposal {
	first := logs[0].State
	record, self := *first.view.Record, first.view.Self
	_, reported := record.End(self)
	if len(logs) > 1 && !reported && slices.Contains(record.Unverified, self) {
		// After a crash, one replica may have the longer first log and another the longer second.
		// Neither would be complete, so each first copies what the others have.
		extended := first.extendedIn == record.LeaderEpoch
		first.extendedIn = AnyEpoch
		if !extended {
			return Proposal{ExtendLogs: true}
		}
	}
	end := meta.LogEnd{Node: self, Epoch: -1}
	for _, log := range logs {
		end.Epoch, end.Offset = max(end.Epoch, log.LastEpoch), end.Offset+log.End
	}
	return proposeEnd(record, end)
}

func proposeEnd(record meta.Partition, end meta.LogEnd) Proposal {
	if known, reported := record.End(end.Node); reported && known == end {
		return Proposal{}
	}
	record = record.WithoutEnd(end.Node)
	record.Ends = append(record.Ends, end)
	return Proposal{Record: &record}
}

// proposeISR is Propose on the leader. A follower belongs in the ISR only if it is in sync on
// all the logs. The followers that it adds hold back the high watermark from now on, and those
// that it removes do so until the new record arrives.
func proposeISR(logs []Log, registrationOf func(int32) meta.Registration) (p Proposal) {
	first := logs[0].isr
	invariant.Check(first.record.Leader == first.self, "only the leader changes the ISR")
	isr, unanswered := first.record.ISR, false
	for _, each := range first.followers {
		id, registration := each.id, registrationOf(each.id)
		late, regressed, ready := false, false, registration.Epoch != 0 && !registration.ShuttingDown
		for _, log := range logs {
			f := log.isr.follower(id)
			current := f.registration == registration.Epoch
			late = late || f.late
			regressed = regressed || current && f.regressed
			ready = ready && current && log.isr.caughtUp(f)
			unanswered = unanswered || f.proposed
		}
		switch {
		case regressed:
			p.Regressed = append(p.Regressed, id)
		case late && first.inISR(id):
			isr = meta.Except(isr, id)
		case ready && first.isCandidate(id):
			p.Added = append(p.Added, id)
			for _, log := range logs {
				log.isr.follower(id).proposed = true
			}
		}
	}
	next := first.record.WithISR(slices.Concat(isr, meta.Except(p.Added, isr...)), first.minISR)
	next.Unverified, next.Ahead = meta.Except(next.Unverified, p.Added...), meta.Except(next.Ahead, p.Added...)
	for _, id := range p.Regressed {
		next = next.Distrust(id, first.minISR)
	}
	// Only another write can make sure that an unanswered one takes no effect.
	if unanswered || !next.Same(*first.record) {
		p.Record = &next
	}
	return p
}
