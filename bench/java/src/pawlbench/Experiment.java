package pawlbench;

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

  /** How many completed operations may linger on their keys. Kafka's default is 1,000. */
  private static final int PURGE_INTERVAL = 1_000_000;

  private record Trial(double achieved, boolean keptUp) {}

  private final Job job;
  private final Traffic traffic;
  private final DelayedOperationPurgatory<Request> purgatory;

  Experiment(Job job, Traffic traffic) {
    this.job = job;
    this.traffic = traffic;
    purgatory = newPurgatory(job);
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

  private Trial trial(int n, double rate) throws InterruptedException {
    System.gc(); // so that no trial inherits the backlog of the one before
    Countdown completed = new Countdown(n);
    long begin = System.nanoTime();
    Completer completer =
        new Completer(begin, purgatory != null ? Request::forceComplete : Request::onComplete);
    completer.start();

    double perMs = rate / 1000;
    double nextMs = 0;
    boolean keptUp = false;
    for (int sent = 0; sent < n; ) {
      double nowMs = (double) (System.nanoTime() - begin) / Job.MS;
      if (nextMs > nowMs) {
        LockSupport.parkNanos(Job.MS);
        continue;
      }
      if (sent >= n / 4 * 3) {
        double open = nowMs * perMs - (n - completed.left());
        keptUp |= open <= (traffic.meanStayMs + TOLERANCE_MS) * perMs;
      }
      Completer.Batch out = new Completer.Batch();
      for (int end = Math.min(sent + Meter.BATCH, n); sent < end && nextMs <= nowMs; sent++) {
        int a = sent % Traffic.LENGTH;
        nextMs += traffic.gaps[a] / perMs;
        Request request = new Request(completed);
        if (purgatory != null) {
          purgatory.tryCompleteElseWatch(request, traffic.keys.get(a));
        }
        if (traffic.delaysMs[a] < Traffic.TIMEOUT_MS || purgatory == null) {
          out.add(request, (int) nowMs + traffic.delaysMs[a]);
        }
      }
      completer.hand(out);
    }
    double achieved = n * 1e9 / (System.nanoTime() - begin);
    completer.finish();
    completed.await();
    return new Trial(achieved, keptUp);
  }
}
