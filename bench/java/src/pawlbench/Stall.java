package pawlbench;

import java.io.IOException;
import java.io.OutputStream;
import java.util.Map;

/** The workloads that look for the longest stall, and the one that does nothing. */
final class Stall {
  private static final int PROBE_TIMERS = 1024;
  private static final long PROBE_GAP_NANOS = 20_000;
  private static final long LEAD_MS = 800;
  private static final long TAIL_MS = 300;

  private final Field field;
  private final Timers timers;
  private final Object[] handles;
  private long lastLap;
  private long worstLap;

  Stall(Field field) {
    this.field = field;
    timers = field.timers;
    handles = field.handles;
  }

  Map<String, Double> afterResets() throws InterruptedException {
    long due = fillDueTogether(2);
    for (int i = 0; i < handles.length; i++) {
      handles[i] = timers.reset(handles[i], 600_000);
      lap();
    }
    checkNotYet(due);
    probe(due + field.job.spanNanos(TAIL_MS));
    field.checkStillPending();
    return Map.of("stall_ms", (double) worstLap / Job.MS);
  }

  Map<String, Double> inBigSlot() throws InterruptedException {
    long due = fillDueTogether(1);
    checkNotYet(due);
    probe(due - 2 * Job.MS);
    return Map.of("stall_ms", (double) worstLap / Job.MS);
  }

  Map<String, Double> idle() throws IOException {
    timers.start(12 * 3_600_000L, field.stray);
    timers.start(24 * 3_600_000L, field.stray);
    System.out.println("idle");
    System.in.transferTo(OutputStream.nullOutputStream());
    return Map.of();
  }

  /** Warms up, starts the population with one deadline, and starts the stopwatch. */
  private long fillDueTogether(int passes) throws InterruptedException {
    Meter.collectYoung();
    for (int i = 0; i < handles.length / 4; i++) {
      timers.stop(timers.reset(timers.start(60_000, field.stray), 600_000));
      lap();
    }
    long due = System.nanoTime() + LEAD_MS * Job.MS + 700L * passes * handles.length;
    Meter.inParallel(
        Meter.CORES,
        handles.length,
        (thread, from, to) -> {
          for (int i = from; i < to; i++) {
            long delayMs = Math.max((due - System.nanoTime()) / Job.MS + 1, 1);
            handles[i] = timers.start(delayMs, field.stray);
          }
        });
    timers.settle();
    Meter.collectYoung();
    Meter.collectYoung();
    lastLap = System.nanoTime();
    worstLap = 0;
    return due;
  }

  private void probe(long until) {
    for (int k = 0; lastLap < until; k++) {
      int i = Meter.boundary(handles.length, k % PROBE_TIMERS, PROBE_TIMERS);
      handles[i] = timers.reset(handles[i], 600_000);
      timers.stop(timers.start(60_000, field.stray));
      lap();
      for (long next = lastLap + PROBE_GAP_NANOS; lastLap < next; ) {
        lap();
      }
    }
  }

  private void lap() {
    long now = System.nanoTime();
    worstLap = Math.max(worstLap, now - lastLap);
    lastLap = now;
  }

  private void checkNotYet(long due) {
    if (lastLap > due) {
      throw new IllegalStateException(
          "the timers fell due before they were set up; is the machine busy?");
    }
  }
}
