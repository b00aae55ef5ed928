package pawlbench;

/** One contender's run of one workload. The size is already scaled. */
record Job(String workload, String contender, int size, double scale) {
  static final long MS = 1_000_000;

  static int scaled(int n, double scale) {
    return Math.max((int) (n * scale), Math.min(n, 1024));
  }

  int count(int n) {
    return scaled(n, scale);
  }

  long spanNanos(long ms) {
    return (long) (ms * MS * scale);
  }

  IllegalArgumentException unknownContender() {
    return new IllegalArgumentException(
        "workload " + workload + " has no contender called " + contender);
  }
}
