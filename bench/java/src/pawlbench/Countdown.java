package pawlbench;

import java.util.concurrent.CountDownLatch;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicLong;

/** Lets one thread sleep until so many things have happened, at one atomic add for each. */
final class Countdown {
  private final AtomicLong left;
  private final CountDownLatch done = new CountDownLatch(1);

  Countdown(int n) {
    left = new AtomicLong(n);
  }

  void tick() {
    if (left.decrementAndGet() == 0) {
      done.countDown();
    }
  }

  long left() {
    return left.get();
  }

  void await() throws InterruptedException {
    if (!done.await(1, TimeUnit.MINUTES)) {
      throw new IllegalStateException(left + " callbacks had not run after a minute");
    }
  }
}
