package wire

// HangUp closes the connection now, and its unsent replies are lost.
func (r *Request) HangUp() { r.conn.abort(nil) }
