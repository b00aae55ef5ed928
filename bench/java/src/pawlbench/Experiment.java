package pawlbench;

import java.util.List;
import java.util.Map;
import java.util.concurrent.locks.LockSupport;
import org.apache.kafka.server.purgatory.DelayedOperationPurgatory;

/** Drives Kafka's purgatory with traffic, or with no purgatory measures the generator itself. */
final class Experiment {
  private static final long TRIAL_MS = 1500;
  private static final long MIN_TRIAL_MS = 400;
  private static final double TOLERANCE_MS = 15;
  private static final double FIRST_GUESS = 0.8;
  private static final double RATE_STEP = 1.12;
  private static final double LOWEST_RATE = 1000;
  private static final double FLAT_OUT = Double.POSITIVE_INFINITY;
  private static final double FIXED_RATE = 250_000;
  private static final int FIXED_RATE_ATTEMPTS = 3;

  /** How many completed operations may linger on their keys. Kafka's default is 1,000. */
  private static final int PURGE_INTERVAL = 1_000_000;

  private record Trial(double achieved, boolean keptUp, int expired) {}

  private final Job job;
  private final Traffic traffic;
  private final DelayedOperationPurgatory<Request> purgatory;
  private final boolean byNotify;

  private Experiment(Job job, Traffic traffic, boolean byNotify) {
    this.job = job;
    this.traffic = traffic;
    this.byNotify = byNotify;
    purgatory = newPurgatory(job);
  }

  static Experiment byForce(Job job, double medianMs, double p75Ms, int checksum) {
    return new Experiment(job, new Traffic(medianMs, p75Ms, Traffic.KEY_SPACE, checksum), false);
  }

  static Experiment byNotify(Job job, double medianMs, double p75Ms, int checksum) {
    Traffic traffic = new Traffic(medianMs, p75Ms, Traffic.BROKER_KEY_SPACE, checksum);
    return new Experiment(job, traffic, true);
  }

  private static DelayedOperationPurgatory<Request> newPurgatory(Job job) {
    return switch (job.contender()) {
      case "kafka-purgatory" ->
          new DelayedOperationPurgatory<>("bench", Timers.Kafka.newWheel(), 0, PURGE_INTERVAL);
      case "kafka-purgatory-default" -> new DelayedOperationPurgatory<>("bench", 0);
      case "java-generator" -> null;
      default -> throw job.unknownContender();
    };
  }

  Map<String, Double> sustainedRate() throws InterruptedException {
    Meter.collectYoung();
    trial(job.size() / 2, FLAT_OUT); // to warm up
    System.gc();
    if (purgatory == null) {
      return Map.of("per_second", trial(4 * job.size(), FLAT_OUT).achieved());
    }
    double flatOut = trial(job.size(), FLAT_OUT).achieved();
    return Map.of("per_second", highestRate(flatOut * FIRST_GUESS));
  }

  private double highestRate(double guess) throws InterruptedException {
    double good = 0;
    double bad = FLAT_OUT;
    double rate = guess;
    for (double stride = RATE_STEP; bad > good * 1.06; stride *= stride) {
      if (rate < LOWEST_RATE) {
        throw new IllegalStateException("no rate was sustained; is the machine busy?");
      }
      long trialNanos = Math.max(job.spanNanos(TRIAL_MS), MIN_TRIAL_MS * Job.MS);
      int n = Math.max(job.size(), (int) (rate * trialNanos / 1e9));
      System.gc(); // so that no trial inherits the backlog of the one before
      if (trial(n, rate).keptUp()) {
        good = rate;
      } else {
        bad = rate;
      }
      if (good == 0) {
        rate /= stride;
      } else if (bad == FLAT_OUT) {
        rate *= stride;
      } else {
        rate = Math.sqrt(good * bad);
      }
    }
    return good;
  }

  /** Measures the process's CPU time for each request, at the fixed rate. */
  Map<String, Double> cost() throws InterruptedException {
    double rate = FIXED_RATE * job.scale();
    int n = Math.max(job.size(), (int) (rate * MIN_TRIAL_MS / 1000));
    // The warm-up shows the compiler every branch, and a purge. It comes to one and a half purge
    // intervals, so the tuned purgatory purges once more, in the middle of the window.
    trial(n, FLAT_OUT);
    trial(n / 4, 2 * rate);
    trial(n / 4, 2 * rate);
    Meter.collectYoung();
    Trial last = null;
    for (int i = 0; i < FIXED_RATE_ATTEMPTS; i++) {
      long compilerBeginMs = Meter.compilerMs();
      long begin = Meter.cpuNanos();
      last = trial(n, rate);
      double nanos = Meter.cpuNanos() - begin;
      double compilerMs = Meter.compilerMs() - compilerBeginMs;
      nanos += Meter.owedCollectionNanos();
      int mostExpired = traffic.delayedAtLeast(Traffic.TIMEOUT_MS - TOLERANCE_MS, n);
      if (last.keptUp() && last.expired() <= mostExpired) {
        return Map.of("request_ns", nanos / n, "compiler_ms", compilerMs);
      }
    }
    throw new IllegalStateException(
        String.format(
            "fell behind %.0f requests a second in %d trials; is the machine busy?"
                + " In the last, %d expired and %d should have",
            rate,
            FIXED_RATE_ATTEMPTS,
            last.expired(),
            traffic.delayedAtLeast(Traffic.TIMEOUT_MS, n)));
  }

  private Trial trial(int n, double rate) throws InterruptedException {
    Countdown completed = new Countdown(n);
    long begin = System.nanoTime();
    Completer completer = new Completer(begin, this::complete);
    completer.start();

    double perMs = rate / 1000;
    double nextMs = 0;
    boolean keptUp = false;
    for (int sent = 0; sent < n; ) {
      double nowMs = (double) (System.nanoTime() - begin) / Job.MS;
      if (sent >= n / 4 * 3) {
        double open = nowMs * perMs - (n - completed.left());
        keptUp |= open <= (traffic.meanStayMs + TOLERANCE_MS) * perMs;
      }
      Completer.Batch out = completer.emptyBatch();
      for (int end = Math.min(sent + Meter.BATCH, n); sent < end && nextMs <= nowMs; sent++) {
        int a = sent % Traffic.LENGTH;
        nextMs += traffic.gaps[a] / perMs;
        send(a, (int) nowMs, completed, out);
      }
      completer.hand(out);
      if (nextMs > nowMs) {
        LockSupport.parkNanos(Job.MS);
      }
    }
    double achieved = n * 1e9 / (System.nanoTime() - begin);
    int expired = n - completer.finish();
    completed.await();
    checkCounts(n, n - completed.left(), expired);
    return new Trial(achieved, keptUp, expired);
  }

  private void send(int arrival, int nowMs, Countdown completed, Completer.Batch out) {
    List<Traffic.Key> keys = traffic.keys.get(arrival);
    Request request = new Request(completed, keys.get(0));
    if (purgatory != null) {
      purgatory.tryCompleteElseWatch(request, keys);
    }
    if (traffic.delaysMs[arrival] < Traffic.TIMEOUT_MS || purgatory == null) {
      out.add(request, nowMs + traffic.delaysMs[arrival]);
    }
  }

  /** Returns how many requests it completed, which is none if this one has expired. */
  private int complete(Request request) {
    if (purgatory == null) {
      request.onComplete();
      return 1;
    }
    if (byNotify) {
      request.ready = true;
      return purgatory.checkAndComplete(request.key);
    }
    return request.forceComplete() ? 1 : 0;
  }

  /** Refuses counts that no slowness can explain. */
  private void checkCounts(int n, long completions, int expired) {
    if (completions != n) {
      throw new IllegalStateException(n + " requests were completed " + completions + " times");
    }
    int want = traffic.delayedAtLeast(Traffic.TIMEOUT_MS, n);
    if (purgatory != null && expired < want) {
      throw new IllegalStateException(
          want + " requests were left to expire, but only " + expired + " did");
    }
  }
}
