package pawlbench;

import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.Arrays;
import java.util.List;
import java.util.Map;

/**
 * Runs Kafka's Java clients for the Go type {@code load.JavaDriver}. One process serves many runs,
 * so that the JVM's start and warm-up are outside the measurements.
 *
 * <p>Each line of input is a command with tabs between its fields, and gets one line in answer. Any
 * failure ends the process.
 *
 * <ul>
 *   <li>{@code start JOB NAME=VALUE...} sets a job up.
 *   <li>{@code run MILLISECONDS} runs the job, and answers with its tally.
 *   <li>{@code stop} closes the job.
 * </ul>
 */
public final class Clients {
  private static final Map<String, ClientJob.Factory> JOBS =
      Map.ofEntries(
          Map.entry("produce", EventProducer::new),
          Map.entry("consume", TopicConsumer::new),
          Map.entry("transactions", Transactions::new),
          Map.entry("streams", StreamsCount::new));

  private ClientJob job;

  private Clients() {}

  /** Obeys commands until the input ends. */
  public static void main(String[] args) throws Exception {
    Thread.setDefaultUncaughtExceptionHandler((thread, e) -> Main.fail(e));
    Clients clients = new Clients();
    var input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
    for (String line = input.readLine(); line != null; line = input.readLine()) {
      List<String> fields = Arrays.asList(line.split("\t"));
      System.out.println(clients.obey(fields.get(0), fields.subList(1, fields.size())));
    }
    Runtime.getRuntime().halt(0);
  }

  private String obey(String command, List<String> args) throws Exception {
    switch (command) {
      case "start" -> {
        ClientJob.Factory factory = JOBS.get(args.get(0));
        if (factory == null) {
          throw new IllegalArgumentException("no job is called " + args.get(0));
        }
        job = factory.start(new JobSettings(args.subList(1, args.size())));
      }
      case "run" -> {
        ClientJob.Tally done = job.run(Duration.ofMillis(Long.parseLong(args.get(0))));
        return "{\"Records\":%s,\"Written\":%s}"
            .formatted(done.records(), Arrays.toString(done.written()));
      }
      case "stop" -> job.close();
      default -> throw new IllegalArgumentException("no command is called " + command);
    }
    return "{}";
  }
}
