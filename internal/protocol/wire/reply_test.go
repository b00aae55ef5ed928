package wire

import "testing"

func TestAGrownReplyKeepsItsBytesAndTakesNoBufferThatIsFarTooLarge(t *testing.T) {
	for _, size := range []int{8 << 20, 8 << 20, 5 << 20, 1 << 20, 100, 2 << 20} {
		r := &Reply{Bytes: []byte("header")}
		r.Grow(size)
		if room := cap(r.Bytes) - len(r.Bytes); string(r.Bytes) != "header" || room < size || room > 2*size+len(r.Bytes) {
			t.Errorf("after Grow(%d) the reply has %.20q, and room for %d bytes", size, r.Bytes, room)
		}
		r.Bytes = append(r.Bytes, "an earlier client's answer"...)
		r.release()
	}
}
