package compare

// An allowance is a difference that Pawl keeps on purpose. Its name is a row of
// docs/compatibility.md, which gives the reason.
type allowance struct {
	name string
	// apply edits the difference out of the answers, and reports whether it was
	// there. It must leave alone whatever is not exactly that difference.
	apply func(w *world, x *exchange) bool
}

var allowances = []allowance{}
