package history

import "slices"

// checkOrigins finds records in a partition to which no client wrote them.
func (c *checker) checkOrigins() {
	check := func(p Partition, offset int64, value string) {
		if w := c.writes[value]; w == nil || w.Cancel || w.Partition.target() != p {
			c.report(Invented, "nobody wrote %q, which is at %s@%d", value, p, offset)
		}
	}
	for _, p := range c.partitions() {
		for _, s := range c.logs[p].inOrder() {
			if !p.internal() && !s.Kind.marker() {
				check(p, s.Offset, s.Value)
			}
		}
	}
	for _, r := range c.Reads {
		check(r.Partition, r.Offset, r.Value)
	}
}

func (c *checker) checkWritesResume() {
	resumed := map[Partition]bool{}
	for _, w := range c.Writes {
		resumed[w.Partition] = resumed[w.Partition] || c.afterHealing(w.Call)
		c.log(w.Partition)
	}
	if len(resumed) == 0 {
		c.report(Stuck, "nothing was written")
	}
	for _, p := range c.partitions() {
		if ok, written := resumed[p]; written && !ok {
			c.report(Stuck, "%s took no write after %s", p, clock(c.Healed))
		}
	}
}

// checkClaims compares each acknowledgement and each read with the logs, and with the other acknowledgements
// and reads.
func (c *checker) checkClaims() {
	claim := func(p Partition, entry Entry, source string) {
		l := c.log(p)
		s, known := l.slots[entry.Offset]
		if known && !s.Kind.marker() && s.Value == entry.Value {
			return
		}
		if entry.Offset >= l.start && l.offsets[entry.Value] == nil {
			c.report(Lost, "%s is not in the log, though %s says that it is %s@%d", entry.Value, source, p, entry.Offset)
		} else if !known {
			l.put(slot{Entry: entry, source: source})
		}
		if known {
			c.report(TwoValues, "%s@%d is %q by %s, and %q by %s", p, entry.Offset, s.Value, s.source, entry.Value, source)
		}
	}
	for _, r := range c.Reads {
		c.totals.Read++
		claim(r.Partition, Entry{Offset: r.Offset, Value: r.Value, TimestampMs: r.Timestamp.UnixMilli()}, r.Name+"'s read at "+clock(r.At))
	}
	for _, w := range c.Writes {
		if w.Acked {
			c.totals.Acknowledged++
			claim(w.Partition, Entry{Offset: w.Offset, Value: w.Value}, "its acknowledgement at "+clock(w.End))
		}
	}
}

func (c *checker) checkUniqueAndOrdered() {
	type stream struct {
		producer  string
		partition Partition
	}
	last := map[stream]*Write{}
	for _, w := range c.Writes {
		at := c.log(w.Partition).offsets
		if len(at[w.Value]) > 1 {
			c.report(Duplicated, "%s is at offsets %v", w, at[w.Value])
		}
		if len(at[w.Value]) == 0 {
			continue
		}
		s := stream{w.Producer, w.Partition}
		if before := last[s]; before != nil && slices.Min(at[before.Value]) > slices.Min(at[w.Value]) {
			c.report(Reordered, "%s is in the log after %s, which was sent later", before, w)
		}
		last[s] = w
	}
}

// checkConsumers finds the records that a consumer should have been given, and was not.
func (c *checker) checkConsumers() {
	type reader struct {
		name      string
		partition Partition
	}
	read := map[reader][]int64{}
	for _, r := range c.Reads {
		read[reader{r.Name, r.Partition}] = append(read[reader{r.Name, r.Partition}], r.Offset)
	}
	for _, p := range c.partitions() {
		if p.internal() {
			continue
		}
		l := c.logs[p]
		slots := l.inOrder()
		for _, consumer := range c.Consumers {
			offsets := read[reader{consumer.Name, p}]
			slices.Sort(offsets)
			for _, s := range slots {
				i, found := slices.BinarySearch(offsets, s.Offset)
				if found || s.Offset < l.start || s.Kind.marker() || consumer.ReadCommitted && s.outcome != committed {
					continue
				}
				// A leader may have deleted the record, and failed before its followers deleted it too.
				if i < len(offsets) && s.Offset < c.Trimmed[p] {
					continue
				}
				if i < len(offsets) {
					c.report(Skipped, "%s read %s@%d, but not %s at %d", consumer.Name, p, offsets[i], s.Value, s.Offset)
				} else {
					c.report(Stuck, "%s never got to %s at %s@%d", consumer.Name, s.Value, p, s.Offset)
				}
				break
			}
		}
	}
}
