package purgatory

// A Ticket stands for one call of Watch. It may be copied, compared, and used
// from any goroutine for ever; it does not keep a finished operation in memory.
// The zero Ticket is a finished one.
type Ticket struct{ waiter *waiter }

// Force completes the operation as Forced, without asking Ready. It reports
// whether this call decided the outcome.
//
// Complete runs before Force returns, unless Ready is running. Then Force does
// not wait: Complete follows on Ready's goroutine, whatever Ready answers.
func (t Ticket) Force() bool { return t.waiter.decide(Forced) }

// Cancel is like Force, with the outcome Canceled.
func (t Ticket) Cancel() bool { return t.waiter.decide(Canceled) }

// Done reports whether the outcome is decided. Complete may yet be running, or
// about to.
func (t Ticket) Done() bool { return t.waiter == nil || t.waiter.load().outcome() != 0 }

func (w *waiter) cancel() bool { return w.decide(Canceled) }

// decide sets the outcome, unless there is one or w is nil.
func (w *waiter) decide(o Outcome) bool {
	for w != nil {
		s := w.load()
		if s.outcome() != 0 {
			break
		}
		if decided := s | state(o); w.swap(s, decided) {
			if s&busy == 0 {
				w.finish(decided)
			}
			return true
		}
	}
	return false
}

// recheck makes sure that a Ready begins from now on, and reports whether this
// call completed the operation.
func (w *waiter) recheck() bool {
	for {
		switch s := w.load(); {
		case s.outcome() != 0:
			return false
		case s&busy == 0:
			if w.swap(s, s|busy) {
				return w.check() == Satisfied
			}
		case w.swap(s, s|again):
			return false
		}
	}
}
