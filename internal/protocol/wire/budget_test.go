package wire

import (
	"testing"
	"testing/synctest"

	"github.com/pawlmq/pawl/wheel"
)

func TestRoomGoesToTheNewestWaiterAndTheOverdraftToTheOldest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := wheel.New()
		defer w.Close()
		b, granted := newBudget(w, 2), make(chan int, 6)
		loans := make([]*loan, cap(granted))
		for i := range loans {
			loans[i] = b.open(func() {})
			go func() {
				if loans[i].grow(1, t.Context().Done()) == nil {
					granted <- i
				}
			}()
			synctest.Wait()
		}
		// Loan 2 has the overdraft.
		for _, i := range []int{2, 0, 1} {
			loans[i].repay()
			synctest.Wait()
		}
		for _, want := range []int{0, 1, 2, 3, 5} {
			if got := <-granted; got != want {
				t.Errorf("waiter %d was served, want %d", got, want)
			}
		}
	})
}
