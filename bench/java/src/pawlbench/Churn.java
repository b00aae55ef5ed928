package pawlbench;

import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.atomic.AtomicLong;
import java.util.function.BooleanSupplier;

/** The workloads that start, stop and reset timers which never fire. */
final class Churn {
  private static final long WARM_UP_MS = 500;
  private static final int MOST_WEIGHED = 1_000_000; // more take too long to collect
  private static final long MIN_WINDOW_MS = 300;

  /** Prepares a thread that owns the timers [from, to), and returns one batch of its work. */
  private interface Loop {
    Runnable prepare(int thread, int from, int to);
  }

  private final Field field;
  private final Timers timers;
  private final Object[] handles;

  Churn(Field field) throws InterruptedException {
    this.field = field;
    timers = field.timers;
    handles = field.handles;
    field.fill();
  }

  Map<String, Double> startStop() throws InterruptedException {
    Map<String, Double> figures =
        costs(
            (thread, from, to) -> {
              Random random = Random.fresh();
              return () -> {
                for (int k = 0; k < Meter.BATCH; k++) {
                  timers.stop(timers.start(random.longDelayMs(), field.stray));
                }
              };
            });
    if (handles.length <= MOST_WEIGHED) {
      figures.put("timer_bytes", field.bytesPerTimer());
    }
    return figures;
  }

  Map<String, Double> replaceOldest() throws InterruptedException {
    int[] heads = new int[Meter.CORES];
    return costs(
        (thread, from, to) -> {
          int[] queue = {thread};
          return () -> {
            if (to - from == handles.length) {
              queue[0] = (queue[0] + 1) % heads.length;
            }
            int q = queue[0];
            int first = Meter.boundary(handles.length, q, heads.length);
            int end = Meter.boundary(handles.length, q + 1, heads.length);
            int i = first + heads[q];
            for (int k = 0; k < Meter.BATCH; k++) {
              timers.stop(handles[i]);
              handles[i] = timers.start(30_000, field.stray);
              if (++i == end) {
                i = first;
              }
            }
            heads[q] = i - first;
          };
        });
  }

  Map<String, Double> resetLater() throws InterruptedException {
    return costs(
        (thread, from, to) -> {
          Random random = Random.fresh();
          return () -> {
            for (int k = 0; k < Meter.BATCH; k++) {
              int i = from + random.below(to - from);
              handles[i] = timers.reset(handles[i], 600_000);
            }
          };
        });
  }

  private Map<String, Double> costs(Loop loop) throws InterruptedException {
    long warmUntil = System.nanoTime() + field.job.spanNanos(WARM_UP_MS);
    repeat(loop, Meter.CORES, () -> System.nanoTime() >= warmUntil);
    Meter.collectYoung();
    Map<String, Double> figures = new HashMap<>();
    figures.put("one_ns", costPerOp(loop, 1));
    figures.put("all_ns", costPerOp(loop, Meter.CORES));
    field.checkStillPending();
    return figures;
  }

  /**
   * Runs the loop for a time and then on to the next collection. The window before ended at one
   * too, so each holds whole cycles of the young generation.
   */
  private double costPerOp(Loop loop, int threads) throws InterruptedException {
    long earliestEnd = System.nanoTime() + field.job.spanNanos(MIN_WINDOW_MS);
    AtomicLong collectionsThen = new AtomicLong(Long.MAX_VALUE);
    long begin = Meter.cpuNanos();
    long ops =
        repeat(
            loop,
            threads,
            () -> {
              if (collectionsThen.get() == Long.MAX_VALUE && System.nanoTime() >= earliestEnd) {
                collectionsThen.set(Meter.collections());
              }
              return Meter.collections() > collectionsThen.get();
            });
    return (double) (Meter.cpuNanos() - begin) / ops;
  }

  /** Runs the loop until enough, waits for the work that it queued, and counts its operations. */
  private long repeat(Loop loop, int threads, BooleanSupplier enough) throws InterruptedException {
    AtomicLong total = new AtomicLong();
    Meter.inParallel(
        threads,
        handles.length,
        (thread, from, to) -> {
          Runnable step = loop.prepare(thread, from, to);
          long ops = 0;
          do {
            step.run();
            ops += Meter.BATCH;
          } while (!enough.getAsBoolean());
          total.addAndGet(ops);
        });
    timers.settle();
    return total.get();
  }
}
