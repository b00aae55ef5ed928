package purgatory

// Expire implements wheel.Task. It times out the operations that are due.
func (p *page) Expire() {
	var room [pageSlots]Ticket
	visit(p.appendDue(room[:0]), Ticket.timeOut)
}

// appendDue appends the operations that are due, and sets the timer for the others.
//
// A callback that blocks must not hold up the others. So if several operations are due, the timer fires again
// a tick after their deadline, and another worker takes any that are still waiting.
func (p *page) appendDue(due []Ticket) []Ticket {
	step()
	now, tick := p.core.wheel.Now(), p.core.wheel.Tick()
	p.mu.Lock()
	defer p.mu.Unlock()
	next := never
	for t := range p.waiting() {
		switch deadline := p.deadline[t.slot]; {
		case t.state()&fired != 0: // the goroutine that is checking it will end it
		case deadline > now:
			next = min(next, deadline)
		default:
			if len(due) > 0 {
				next = min(next, deadline+tick)
			}
			due = append(due, t)
		}
	}
	p.setTimer(next)
	return due
}
