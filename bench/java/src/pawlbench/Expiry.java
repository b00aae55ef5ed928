package pawlbench;

import java.util.Arrays;
import java.util.HashMap;
import java.util.Map;

/** The workloads in which a burst of timers falls due within one second. */
final class Expiry {
  private static final int BURST_TIMERS = 500_000;
  private static final int LIGHT_TIMERS = 10_000;
  private static final long LEAD_MS = 250;

  private interface Arm {
    void start(int k, long delayMs);
  }

  private final Field field;
  private final Job job;

  Expiry(Field field) throws InterruptedException {
    this.field = field;
    job = field.job;
    field.fill();
  }

  Map<String, Double> expire() throws InterruptedException {
    costPerTimer(Meter.CORES, 0.4); // to warm up
    Map<String, Double> figures =
        Map.of("one_ns", costPerTimer(1, 1), "all_ns", costPerTimer(Meter.CORES, 1));
    field.checkStillPending();
    return figures;
  }

  private double costPerTimer(int threads, double haste) throws InterruptedException {
    int n = job.count(BURST_TIMERS);
    Countdown fired = new Countdown(n);
    Timers.Callback tick = fired::tick;
    Meter.collectYoung();
    long begin = Meter.cpuNanos();
    burst(threads, n, haste, (k, delayMs) -> field.timers.start(delayMs, tick));
    fired.await();
    return (double) (Meter.cpuNanos() - begin) / n;
  }

  Map<String, Double> lateness() throws InterruptedException {
    latenesses(job.count(BURST_TIMERS), 0.4); // to warm up
    Map<String, Double> figures = new HashMap<>();
    for (String load : new String[] {"light", "heavy"}) {
      long[] late = latenesses(job.count(load.equals("light") ? LIGHT_TIMERS : BURST_TIMERS), 1);
      figures.put(load + "_p50_ms", (double) late[late.length / 2] / Job.MS);
      figures.put(load + "_p99_ms", (double) late[late.length * 99 / 100] / Job.MS);
    }
    field.checkStillPending();
    return figures;
  }

  private long[] latenesses(int n, double haste) throws InterruptedException {
    long[] due = new long[n];
    long[] late = new long[n];
    Countdown fired = new Countdown(n);
    Timers.Callback[] callbacks = new Timers.Callback[n];
    Arrays.setAll(
        callbacks,
        k ->
            () -> {
              late[k] = System.nanoTime() - due[k];
              fired.tick();
            });
    Meter.collectYoung();
    burst(
        1,
        n,
        haste,
        (k, delayMs) -> {
          due[k] = System.nanoTime() + delayMs * Job.MS;
          field.timers.start(delayMs, callbacks[k]);
        });
    fired.await();
    Arrays.sort(late);
    return late;
  }

  /** Starts n timers. A haste under 1 shortens the burst by that factor. */
  private void burst(int threads, int n, double haste, Arm arm) throws InterruptedException {
    long opens = System.nanoTime() + (long) (job.spanNanos(LEAD_MS) * haste);
    int spreadMs = (int) (job.spanNanos(1000) * haste / Job.MS);
    Meter.inParallel(
        threads,
        n,
        (thread, from, to) -> {
          Random random = Random.fresh();
          long leadMs = 0;
          for (int k = from; k < to; k++) {
            if ((k - from) % Meter.BATCH == 0) {
              leadMs = (opens - System.nanoTime()) / Job.MS;
            }
            arm.start(k, Math.max(leadMs + random.below(spreadMs), 1));
          }
        });
  }
}
