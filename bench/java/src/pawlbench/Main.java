package pawlbench;

import java.util.Map;

/**
 * Runs one job and prints its figures, a metric and a value on each line. The workloads mirror
 * those of the Go package {@code workload}, which explains them.
 */
public final class Main {
  private Main() {}

  /** Takes the workload, the contender, the size and the scale. */
  public static void main(String[] args) {
    // The contenders' threads would keep a failed job alive.
    Thread.setDefaultUncaughtExceptionHandler((thread, e) -> fail(e));
    if (args.length != 4) {
      fail(new IllegalArgumentException("usage: workload contender size scale"));
    }
    try {
      double scale = Double.parseDouble(args[3]);
      Job job = new Job(args[0], args[1], Job.scaled(Integer.parseInt(args[2]), scale), scale);
      run(job).forEach((metric, value) -> System.out.println(metric + " " + value));
    } catch (Exception e) {
      fail(e);
    }
    System.out.flush();
    Runtime.getRuntime().halt(0);
  }

  private static Map<String, Double> run(Job job) throws Exception {
    return switch (job.workload()) {
      case "start-stop" -> new Churn(new Field(job)).startStop();
      case "oldest" -> new Churn(new Field(job)).replaceOldest();
      case "reset" -> new Churn(new Field(job)).resetLater();
      case "expire" -> new Expiry(new Field(job)).expire();
      case "lateness" -> new Expiry(new Field(job)).lateness();
      case "stall-resets" -> new Stall(new Field(job)).afterResets();
      case "stall-slot" -> new Stall(new Field(job)).inBigSlot();
      case "idle" -> new Stall(new Field(job)).idle();
      case "rate-20ms" -> Experiment.byForce(job, 20, 60, 243322253).sustainedRate();
      case "rate-200ms" -> Experiment.byForce(job, 200, 400, 507700204).sustainedRate();
      case "rate-force-20ms" -> Experiment.byForce(job, 20, 60, 243322253).cost();
      case "rate-force-200ms" -> Experiment.byForce(job, 200, 400, 507700204).cost();
      case "rate-notify-20ms" -> Experiment.byNotify(job, 20, 60, -1294325611).cost();
      case "rate-notify-200ms" -> Experiment.byNotify(job, 200, 400, -1975223503).cost();
      default -> throw new IllegalArgumentException("no workload is called " + job.workload());
    };
  }

  static void fail(Throwable e) {
    e.printStackTrace();
    Runtime.getRuntime().halt(1);
  }
}
