package pawlbench;

import java.util.ArrayList;
import java.util.List;
import org.apache.kafka.server.purgatory.DelayedOperationKey;

/** The cycle of arrivals that the Go side draws, from the same random stream. */
final class Traffic {
  static final int LENGTH = 1 << 16;
  static final int TIMEOUT_MS = 200;
  static final int KEY_SPACE = 100;
  static final int BROKER_KEY_SPACE = 10_000;

  private static final double NORMAL_P75 = 0.6744897501960817;

  record Key(int id) implements DelayedOperationKey {
    @Override
    public String keyLabel() {
      return Integer.toString(id);
    }
  }

  final double[] gaps = new double[LENGTH];
  final int[] delaysMs = new int[LENGTH];
  final List<List<Key>> keys = new ArrayList<>();
  final double meanStayMs;

  /** Refuses to differ from the Go side, whose tests hold the same checksum. */
  Traffic(double medianMs, double p75Ms, int keySpace, int checksum) {
    Key[] space = new Key[keySpace];
    for (int id = 0; id < keySpace; id++) {
      space[id] = new Key(id);
    }
    Random random = new Random(0);
    double sigma = Math.log(p75Ms / medianMs) / NORMAL_P75;
    double allGaps = 0;
    double allStays = 0;
    for (int i = 0; i < LENGTH; i++) {
      gaps[i] = -Math.log(random.fraction());
      double normal =
          Math.sqrt(-2 * Math.log(random.fraction())) * Math.cos(2 * Math.PI * random.fraction());
      delaysMs[i] = (int) Math.min(Math.round(medianMs * Math.exp(sigma * normal)), TIMEOUT_MS);
      keys.add(threeKeys(random, space));
      allGaps += gaps[i];
      allStays += delaysMs[i];
    }
    for (int i = 0; i < LENGTH; i++) {
      gaps[i] *= LENGTH / allGaps;
    }
    meanStayMs = allStays / LENGTH;
    if (checksum() != checksum) {
      throw new IllegalStateException("the traffic differs from Go's: checksum " + checksum());
    }
  }

  /** Counts the requests, among the first n, whose delay is ms or more. */
  int delayedAtLeast(double ms, int n) {
    int count = 0;
    for (int i = 0; i < LENGTH; i++) {
      if (delaysMs[i] >= ms) {
        count += (n - i + LENGTH - 1) / LENGTH; // how often the cycle reaches it
      }
    }
    return count;
  }

  private int checksum() {
    int sum = 0;
    for (int i = 0; i < LENGTH; i++) {
      sum = (sum * 31 + (int) (gaps[i] * 1000)) * 31 + delaysMs[i];
      for (Key key : keys.get(i)) {
        sum = sum * 31 + key.id();
      }
    }
    return sum;
  }

  private static List<Key> threeKeys(Random random, Key[] space) {
    while (true) {
      int a = random.below(space.length);
      int b = random.below(space.length);
      int c = random.below(space.length);
      if (a != b && b != c && a != c) {
        return List.of(space[a], space[b], space[c]);
      }
    }
  }
}
