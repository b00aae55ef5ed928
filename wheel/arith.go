package wheel

import (
	"math"
	"math/bits"
	"time"
)

// never is the time that does not come. Sums and products stop there.
const never time.Duration = math.MaxInt64

// plus adds two times that are not negative.
func plus(a, b time.Duration) time.Duration {
	return time.Duration(min(uint64(a)+uint64(b), uint64(never)))
}

// times multiplies a time that is not negative by a positive count.
func times(d time.Duration, n int) time.Duration {
	if d > never/time.Duration(n) {
		return never
	}
	return d * time.Duration(n)
}

// nextOnGrid returns the first time after now that is a whole number of periods
// after due, which is not after now.
func nextOnGrid(due, period, now time.Duration) time.Duration {
	return plus(now-(now-due)%period, period)
}

// A divisor divides by a fixed span with a multiplication, several times
// faster than the divide instruction. Shifts would not do: a millisecond is
// not a power of two.
type divisor struct {
	reciprocal uint64 // 2^(63+shift) / span, rounded up
	shift      uint8  // log2(span), rounded up
}

func newDivisor(span time.Duration) divisor {
	shift := bits.Len64(uint64(span) - 1)
	one := uint64(1) << shift
	reciprocal, rest := bits.Div64(one>>1, one<<63, uint64(span))
	if rest != 0 {
		reciprocal++
	}
	return divisor{reciprocal, uint8(shift)}
}

// divide returns t / span, exactly, for any t that is not negative.
func (d divisor) divide(t time.Duration) int64 {
	high, _ := bits.Mul64(d.reciprocal, uint64(t)<<1)
	return int64(high >> (d.shift & 63))
}
