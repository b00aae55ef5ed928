package pawlbench;

import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.concurrent.ArrayBlockingQueue;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.locks.LockSupport;
import java.util.function.ToIntFunction;

/** The thread that files requests under their millisecond, and completes them then. */
final class Completer extends Thread {
  private static final int DAYS = 256; // more than the longest delay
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
  private final BlockingQueue<Batch> spare = new ArrayBlockingQueue<>(HANDOFFS + 2);
  private final long begin;
  private final ToIntFunction<Request> complete;
  private int completed;

  /** Takes a function that returns how many requests it completed. */
  Completer(long begin, ToIntFunction<Request> complete) {
    this.begin = begin;
    this.complete = complete;
  }

  Batch emptyBatch() {
    Batch batch = spare.poll();
    return batch != null ? batch : new Batch();
  }

  void hand(Batch batch) throws InterruptedException {
    handoff.put(batch);
  }

  /** Waits until all that was handed over is complete, and returns how many did not expire. */
  int finish() throws InterruptedException {
    handoff.put(LAST);
    join();
    return completed;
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
      } else if (in == LAST) {
        open = false;
      }
      // Catch up before filing, so that no request is due more than one calendar ahead.
      for (long nowMs = (System.nanoTime() - begin) / Job.MS; doneMs < nowMs; doneMs++) {
        List<Request> day = calendar.get(doneMs % DAYS);
        completeAll(day);
        filed -= day.size();
        day.clear();
      }
      if (in != null && in != LAST) {
        filed += in.size;
        file(in, calendar, doneMs);
      }
    }
  }

  private void completeAll(List<Request> day) {
    int count = 0;
    for (Request request : day) {
      count += complete.applyAsInt(request);
    }
    completed += count;
  }

  private void file(Batch in, List<List<Request>> calendar, int doneMs) {
    for (int k = 0; k < in.size; k++) {
      calendar.get(Math.max(in.dueMs[k], doneMs) % DAYS).add(in.requests[k]);
    }
    Arrays.fill(in.requests, 0, in.size, null);
    in.size = 0;
    spare.add(in);
  }
}
