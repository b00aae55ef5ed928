package pawlbench;

import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.concurrent.atomic.AtomicLong;

/** The workloads that start, stop and reset timers which never fire. */
final class Churn {
  private static final long WARM_UP_MS = 500;
  private static final long MIN_WINDOW_MS = 300;

  /** Prepares a thread that owns the timers [from, to), and returns one batch of its work. */
  private interface Loop {
    Runnable prepare(int thread, int from, int to);
  }

  private final Field field;
  private final Timers timers;
  private final Object[] handles;
  private final double timerBytes;

  Churn(Field field) throws InterruptedException {
    this.field = field;
    timers = field.timers;
    handles = field.handles;
    timerBytes = field.fill();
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
    figures.put("timer_bytes", timerBytes);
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
    costPerOp(loop, Meter.CORES, WARM_UP_MS);
    Map<String, Double> figures = new HashMap<>();
    figures.put("one_ns", costPerOp(loop, 1, MIN_WINDOW_MS));
    figures.put("all_ns", costPerOp(loop, Meter.CORES, MIN_WINDOW_MS));
    field.checkStillPending();
    return figures;
  }

  /**
   * Runs the loop for a time and then on to the next collection. The window before ended at one
   * too, so each holds whole cycles of the young generation.
   */
  private double costPerOp(Loop loop, int threads, long minMs) throws InterruptedException {
    AtomicLong total = new AtomicLong();
    AtomicBoolean over = new AtomicBoolean();
    long earliestEnd = System.nanoTime() + field.job.spanNanos(minMs);
    long begin = Meter.cpuNanos();
    Meter.inParallel(
        threads,
        handles.length,
        (thread, from, to) -> {
          Runnable step = loop.prepare(thread, from, to);
          long ops = 0;
          long collections = Meter.collections();
          while (!over.get()) {
            step.run();
            ops += Meter.BATCH;
            long seen = Meter.collections();
            if (seen != collections && System.nanoTime() >= earliestEnd) {
              over.set(true);
            }
            collections = seen;
          }
          total.addAndGet(ops);
        });
    timers.settle();
    return (double) (Meter.cpuNanos() - begin) / total.get();
  }
}
