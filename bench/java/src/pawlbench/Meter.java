package pawlbench;

import com.sun.management.OperatingSystemMXBean;
import java.lang.management.GarbageCollectorMXBean;
import java.lang.management.ManagementFactory;
import java.lang.management.MemoryUsage;
import java.util.List;

/** Reads the process's CPU time and memory, and spreads work over threads. */
final class Meter {
  static final int CORES = Runtime.getRuntime().availableProcessors();
  static final int BATCH = 256;

  private static final OperatingSystemMXBean SYSTEM =
      ManagementFactory.getPlatformMXBean(OperatingSystemMXBean.class);
  private static final List<GarbageCollectorMXBean> COLLECTORS =
      ManagementFactory.getGarbageCollectorMXBeans();

  private static volatile byte[] garbage;

  /** The work of one thread, which owns the range [from, to). */
  interface Part {
    void run(int thread, int from, int to);
  }

  private Meter() {}

  static long cpuNanos() {
    return SYSTEM.getProcessCpuTime();
  }

  /** Returns how long the compilers have worked, which shows whether a warm-up was enough. */
  static long compilerMs() {
    return ManagementFactory.getCompilationMXBean().getTotalCompilationTime();
  }

  static long collections() {
    long n = 0;
    for (GarbageCollectorMXBean collector : COLLECTORS) {
      n += collector.getCollectionCount();
    }
    return n;
  }

  /**
   * Fills the young generation until it is collected, which also faults its pages in. With millions
   * of timers a full collection would take many seconds.
   */
  static void collectYoung() {
    for (long before = collections(); collections() == before; ) {
      garbage = new byte[32 << 10];
    }
  }

  /**
   * Returns the CPU time that the young generation's present contents will cost to collect: that of
   * one collection, times the fraction of eden that they fill. It leaves eden empty.
   */
  static double owedCollectionNanos() {
    MemoryUsage eden =
        ManagementFactory.getMemoryPoolMXBeans().stream()
            .filter(pool -> pool.getName().contains("Eden"))
            .findFirst()
            .orElseThrow()
            .getUsage();
    long before = collections();
    long begin;
    do {
      begin = cpuNanos(); // so that only the allocation which causes the collection is timed
      garbage = new byte[32 << 10];
    } while (collections() == before);
    return (double) (cpuNanos() - begin) * eden.getUsed() / eden.getCommitted();
  }

  /** Collects everything, and returns the size of what survives. */
  static long heldBytes() {
    System.gc();
    return ManagementFactory.getMemoryPoolMXBeans().stream()
        .filter(pool -> pool.getCollectionUsage() != null)
        .mapToLong(pool -> pool.getCollectionUsage().getUsed())
        .sum();
  }

  static int boundary(int n, int part, int parts) {
    return (int) ((long) n * part / parts);
  }

  static void inParallel(int threads, int n, Part part) throws InterruptedException {
    Thread[] all = new Thread[threads];
    for (int t = 0; t < threads; t++) {
      int id = t;
      all[t] =
          new Thread(() -> part.run(id, boundary(n, id, threads), boundary(n, id + 1, threads)));
      all[t].start();
    }
    for (Thread thread : all) {
      thread.join();
    }
  }
}
