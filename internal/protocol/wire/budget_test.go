package wire

import (
	"testing"
	"testing/synctest"

	"github.com/pawlmq/pawl/wheel"
)

func TestFreeMemoryGoesToTheNewestWaiterAndTheOldestMayExceedTheLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := wheel.New()
		defer w.Close()
		b, granted := newBudget(w, 2), make(chan int, 6)
		reservations := make([]*reservation, cap(granted))
		for i := range reservations {
			reservations[i] = b.open(func() {})
			go func() {
				if reservations[i].grow(1, t.Context().Done()) == nil {
					granted <- i
				}
			}()
			synctest.Wait()
		}
		// Reservation 2 is over the limit.
		for _, i := range []int{2, 0, 1} {
			reservations[i].release()
			synctest.Wait()
		}
		for _, want := range []int{0, 1, 2, 3, 5} {
			if got := <-granted; got != want {
				t.Errorf("waiter %d was served, want %d", got, want)
			}
		}
	})
}
