package pawlbench;

import java.time.Duration;

/** Work for Kafka's Java clients. A new job is a class and an entry in {@link Clients}. */
interface ClientJob {
  /** Works for about that long, waits for the broker's answers, and throws if any is wrong. */
  Tally run(Duration limit) throws Exception;

  /** Closes the job's clients. */
  void close() throws Exception;

  /** A job's constructor. */
  interface Factory {
    ClientJob start(JobSettings settings) throws Exception;
  }

  /** One run's units of work, and the offsets that it added to each partition of the topic. */
  record Tally(long records, long... written) {}
}
