package parked

import (
	"fmt"
	"strconv"
)

// Number writes a count, which is not negative, with commas between the thousands.
func Number(n int64) string {
	if n < 1000 {
		return strconv.FormatInt(n, 10)
	}
	return fmt.Sprintf("%s,%03d", Number(n/1000), n%1000)
}
