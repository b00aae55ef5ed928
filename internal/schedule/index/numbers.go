package index

import "encoding/binary"

// AppendNumbers appends varints, in which the manifest and the broker's own records are written.
func AppendNumbers(data []byte, numbers ...int64) []byte {
	for _, n := range numbers {
		data = binary.AppendUvarint(data, uint64(n))
	}
	return data
}

// A Decoder reads what AppendNumbers wrote. Once the data turns out to be malformed,
// it sets Broken and returns zeros.
type Decoder struct {
	Data   []byte
	Broken bool
}

// Number reads one number.
func (d *Decoder) Number() int64 {
	n, size := binary.Uvarint(d.Data)
	if size <= 0 {
		d.Data, d.Broken = nil, true
		return 0
	}
	d.Data = d.Data[size:]
	return int64(n)
}

// Count reads the length of a list, of which each item takes a byte or more.
func (d *Decoder) Count() int {
	n := d.Number()
	if n < 0 || n > int64(len(d.Data)) {
		d.Data, d.Broken = nil, true
		return 0
	}
	return int(n)
}
