package pawlbench;

import java.util.concurrent.atomic.AtomicInteger;

/** The xorshift64 stream that the Go workloads use. */
final class Random {
  private static final AtomicInteger STREAMS = new AtomicInteger(1000);

  private long state;

  Random(int stream) {
    state = (stream + 1L) * 0x9E3779B97F4A7C15L;
  }

  /** Returns a stream that no earlier loop has used. */
  static Random fresh() {
    return new Random(STREAMS.incrementAndGet());
  }

  private long next() {
    state ^= state << 13;
    state ^= state >>> 7;
    state ^= state << 17;
    return state;
  }

  int below(int n) {
    return (int) ((next() >>> 32) * n >>> 32);
  }

  double fraction() {
    return ((next() >>> 11) + 1) / (double) (1L << 53);
  }

  long longDelayMs() {
    return 60_000 + below(540_000);
  }
}
