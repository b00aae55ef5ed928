package batch

// acceptMessages turns a message set that has passed checkEntries into one batch.
func acceptMessages(set []byte, how compression, rules *Rules) (b Batch, err error) {
	err = withWorkspace(func(space *workspace) error {
		u := upconverter{
			space:     space,
			allowance: rules.Allowance,
			check:     newChecker(rules),
			out:       newWriter(newHeader(-1, -1, -1), how, HeaderSize+len(set), rules.MaxBytes),
		}
		addErr := eachMessage(set, u.addOuter)
		var finishErr error
		b, finishErr = u.out.finish()
		// Kafka reports the size of a converted batch last.
		for _, err := range []error{addErr, u.check.err(), finishErr} {
			if err != nil {
				return err
			}
		}
		b.setInt32(lastOffsetDeltaAt, b.Count()-1)
		b.stamp(u.check.maxTimestamp, rules)
		b.updateChecksum()
		return nil
	})
	if err != nil {
		return nil, err
	}
	return b, nil
}

func eachMessage(set []byte, visit func(message) error) error {
	for len(set) > 0 {
		entry, rest, err := nextEntry(set)
		if err != nil {
			return err
		}
		if entry == nil {
			return corrupt("a compressed message set ends in the middle of a message")
		}
		if err := visit(entry); err != nil {
			return err
		}
		set = rest
	}
	return nil
}

type upconverter struct {
	space             *workspace
	allowance         *Allowance
	check             checker
	out               *writer
	decompressedBytes int
}

// add ignores the offset that the producer chose: old clients send anything.
func (u *upconverter) add(r Record) {
	r.Offset = int64(u.out.count)
	u.check.check(u.out.count, &r)
	u.out.add(&r)
}

func (u *upconverter) addOuter(m message) error {
	r, err := m.record()
	if err != nil {
		return err
	}
	u.check.claimAppendTime(m.logAppendTime(), r.Timestamp)
	if m.codec() != None {
		return u.addWrapped(m, r)
	}
	u.add(r)
	return nil
}

// addWrapped adds the messages inside wrapper, which has been decoded as outer.
func (u *upconverter) addWrapped(wrapper message, outer Record) error {
	switch {
	case wrapper.codec() == Zstd:
		return invalid("messages of magic %d cannot be compressed with zstd", wrapper.magic())
	case outer.Value == nil:
		return invalid("a compressed message has a null value")
	}
	set, err := u.space.decompress(wrapper.codec(), wrapper.magic(), outer.Value, u.allowance)
	if err != nil {
		return err
	}
	if len(set) == 0 {
		return invalid("a compressed message holds no messages")
	}
	// The wrappers of a set share one allowance, and only the large workspace
	// may be held for long.
	if u.decompressedBytes += len(set); u.decompressedBytes > u.space.maxBytes() {
		return errNoRoom
	}
	var lastOffset int64
	err = eachMessage(set, func(m message) error {
		switch {
		case m.magic() != wrapper.magic():
			return invalid("a message of magic %d is wrapped in one of magic %d", m.magic(), wrapper.magic())
		case m.codec() != None:
			return invalid("a compressed message holds another compressed message")
		}
		if err := m.verify(); err != nil {
			return err
		}
		r, err := m.record()
		if err != nil {
			return err
		}
		if wrapper.logAppendTime() {
			r.Timestamp = outer.Timestamp
		}
		lastOffset = r.Offset
		u.add(r)
		return nil
	})
	// Under magic 1 inner offsets are relative, and the wrapper has the last
	// message's absolute one, though some clients leave it at 0.
	if err == nil && wrapper.magic() == 1 && outer.Offset != 0 && outer.Offset < lastOffset {
		return invalid("a compressed message has offset %d, below the %d of the last message in it", outer.Offset, lastOffset)
	}
	return err
}
