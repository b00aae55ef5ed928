package wheel

import (
	"math"
	"time"
)

// never stands for no deadline. The sums and products below saturate at it.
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
