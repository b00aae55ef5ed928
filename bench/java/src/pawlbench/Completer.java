package pawlbench;

import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.ArrayBlockingQueue;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.locks.LockSupport;
import java.util.function.Consumer;

/** The thread that files requests under their millisecond, and completes them then. */
final class Completer extends Thread {
  private static final int DAYS = 1024;
  private static final int HANDOFFS = 256;
  private static final Batch LAST = new Batch();

  /** Requests, and the millisecond of the trial to complete each in. */
  static final class Batch {
    private final Request[] requests = new Request[Meter.BATCH];
    private final int[] dueMs = new int[Meter.BATCH];
    private int size;

    void add(Request request, int ms) {
      requests[size] = request;
      dueMs[size++] = ms;
    }
  }

  private final BlockingQueue<Batch> handoff = new ArrayBlockingQueue<>(HANDOFFS);
  private final long begin;
  private final Consumer<Request> complete;

  Completer(long begin, Consumer<Request> complete) {
    this.begin = begin;
    this.complete = complete;
  }

  void hand(Batch batch) throws InterruptedException {
    handoff.put(batch);
  }

  /** Waits until all that was handed over has been completed. */
  void finish() throws InterruptedException {
    handoff.put(LAST);
    join();
  }

  @Override
  public void run() {
    List<List<Request>> calendar = new ArrayList<>();
    for (int day = 0; day < DAYS; day++) {
      calendar.add(new ArrayList<>());
    }
    int doneMs = 0;
    int filed = 0;
    for (boolean open = true; open || filed > 0; ) {
      Batch in = handoff.poll();
      if (in == null) {
        LockSupport.parkNanos(Job.MS);
      } else {
        open = in != LAST;
        for (int k = 0; k < in.size; k++) {
          calendar.get(Math.max(in.dueMs[k], doneMs) % DAYS).add(in.requests[k]);
        }
        filed += in.size;
      }
      for (long nowMs = (System.nanoTime() - begin) / Job.MS; doneMs < nowMs; doneMs++) {
        List<Request> day = calendar.get(doneMs % DAYS);
        day.forEach(complete);
        filed -= day.size();
        day.clear();
      }
    }
  }
}
