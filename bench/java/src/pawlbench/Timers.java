package pawlbench;

import io.netty.util.HashedWheelTimer;
import io.netty.util.Timeout;
import java.util.concurrent.TimeUnit;
import org.apache.kafka.server.util.timer.SystemTimer;
import org.apache.kafka.server.util.timer.SystemTimerReaper;
import org.apache.kafka.server.util.timer.Timer;
import org.apache.kafka.server.util.timer.TimerTask;

/** A contender. A timer is known by the handle that starting it returned. */
interface Timers {
  /** A callback that Netty can take without a wrapper. */
  interface Callback extends io.netty.util.TimerTask {
    void fire();

    @Override
    default void run(Timeout timeout) {
      fire();
    }
  }

  Object start(long delayMs, Callback callback);

  void stop(Object handle);

  /** Moves a pending timer, and returns its handle, which may be a new one. */
  Object reset(Object handle, long delayMs);

  /** Waits until the contender has done the work that earlier calls queued. */
  default void settle() throws InterruptedException {}

  static Timers of(Job job) {
    return switch (job.contender()) {
      case "netty" -> new Netty();
      case "kafka" -> new Kafka();
      case "java-floor" -> new None();
      default -> throw job.unknownContender();
    };
  }

  /** Netty's wheel. It has no reset, so that is a cancel and a new timeout. */
  final class Netty implements Timers {
    private static final int SLOTS = 1 << 16;

    private final HashedWheelTimer wheel = new HashedWheelTimer(1, TimeUnit.MILLISECONDS, SLOTS);

    @Override
    public Object start(long delayMs, Callback callback) {
      return wheel.newTimeout(callback, delayMs, TimeUnit.MILLISECONDS);
    }

    @Override
    public void stop(Object handle) {
      ((Timeout) handle).cancel();
    }

    @Override
    public Object reset(Object handle, long delayMs) {
      Timeout old = (Timeout) handle;
      old.cancel();
      return wheel.newTimeout(old.task(), delayMs, TimeUnit.MILLISECONDS);
    }

    /** Each tick takes all cancels, then starts in order, so a marker fires after both. */
    @Override
    public void settle() throws InterruptedException {
      Countdown marker = new Countdown(1);
      start(0, marker::tick);
      marker.await();
    }
  }

  /** Kafka's wheel, driven by Kafka's own reaper thread. */
  final class Kafka implements Timers {
    private static final int SLOTS = 8192;

    private final Timer wheel = new SystemTimerReaper("reaper", newWheel());

    static Timer newWheel() {
      return new SystemTimer("bench", 1, SLOTS, System.nanoTime() / Job.MS);
    }

    private static final class Task extends TimerTask {
      private final Callback callback;

      Task(long delayMs, Callback callback) {
        super(delayMs);
        this.callback = callback;
      }

      @Override
      public void run() {
        callback.fire();
      }
    }

    @Override
    public Object start(long delayMs, Callback callback) {
      Task task = new Task(delayMs, callback);
      wheel.add(task);
      return task;
    }

    @Override
    public void stop(Object handle) {
      ((Task) handle).cancel();
    }

    /** Adding a task again moves it, but a task's delay is fixed. */
    @Override
    public Object reset(Object handle, long delayMs) {
      Task task = (Task) handle;
      if (task.delayMs == delayMs) {
        wheel.add(task);
        return task;
      }
      task.cancel();
      return start(delayMs, task.callback);
    }
  }

  /** Shows what the virtual machine contributes to a figure. */
  final class None implements Timers {
    @Override
    public Object start(long delayMs, Callback callback) {
      return callback;
    }

    @Override
    public void stop(Object handle) {}

    @Override
    public Object reset(Object handle, long delayMs) {
      return handle;
    }
  }
}
