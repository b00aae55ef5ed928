package pawlbench;

import java.util.concurrent.atomic.AtomicLong;

/** A contender set up for a job, with the handles of its pending population. */
final class Field {
  final Job job;
  final Timers timers;
  final Object[] handles;

  /** The callback of timers that are not meant to fire. */
  final Timers.Callback stray;

  private final AtomicLong strays = new AtomicLong();
  private final long emptyBytes = Meter.heldBytes();

  Field(Job job) {
    this.job = job;
    timers = Timers.of(job);
    handles = new Object[job.size()];
    stray = strays::incrementAndGet;
  }

  /** Starts the population, and ages it into the old generation. */
  void fill() throws InterruptedException {
    Meter.inParallel(
        Meter.CORES,
        handles.length,
        (thread, from, to) -> {
          Random random = new Random(thread);
          for (int i = from; i < to; i++) {
            handles[i] = timers.start(random.longDelayMs(), stray);
          }
        });
    timers.settle();
    Meter.collectYoung();
    Meter.collectYoung();
  }

  double bytesPerTimer() {
    return (double) (Meter.heldBytes() - emptyBytes) / handles.length;
  }

  void checkStillPending() {
    if (strays.get() > handles.length / 20) {
      throw new IllegalStateException(
          strays + " timers fired that should have stayed pending; is the machine busy?");
    }
  }
}
