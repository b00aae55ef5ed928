package purgatory

// A Ticket stands for one call of Watch. It may be copied, compared, and used
// from any goroutine for ever; it does not keep a finished operation in memory.
// The zero Ticket is a finished one.
type Ticket struct {
	waiter     *waiter
	generation uint32
}

// Force completes the operation as Forced, without asking Ready. It reports
// whether this call decided the outcome.
//
// Complete runs before Force returns, unless Ready is running. Then Force does
// not wait: Complete follows on Ready's goroutine, whatever Ready answers.
func (t Ticket) Force() bool { return t.decide(Forced) }

// Cancel is like Force, with the outcome Canceled.
func (t Ticket) Cancel() bool { return t.decide(Canceled) }

// Done reports whether the outcome is decided. Complete may yet be running, or
// about to.
func (t Ticket) Done() bool {
	_, open := t.load()
	return !open
}

// load returns the waiter's state, and whether it still belongs to this
// ticket's operation and has no outcome.
func (t Ticket) load() (s state, open bool) {
	if t.waiter == nil {
		return 0, false
	}
	s = state(t.waiter.state.Load())
	return s, s.generation() == t.generation && s.outcome() == 0
}

func (t Ticket) decide(o Outcome) bool {
	for {
		s, open := t.load()
		if !open {
			return false
		}
		if decided := s | state(o); t.waiter.swap(s, decided) {
			if s&busy == 0 {
				t.waiter.finish(decided)
			}
			return true
		}
	}
}

// recheck makes sure that a Ready begins from now on, and reports whether this
// call completed the operation.
func (t Ticket) recheck() bool {
	for {
		s, open := t.load()
		switch {
		case !open:
			return false
		case s&busy == 0:
			if t.waiter.swap(s, s|busy) {
				return t.waiter.check() == Satisfied
			}
		case t.waiter.swap(s, s|again):
			return false
		}
	}
}
