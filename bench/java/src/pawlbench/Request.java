package pawlbench;

import org.apache.kafka.server.purgatory.DelayedOperation;

/** A request that only the completer or its timeout can finish. */
final class Request extends DelayedOperation {
  private final Countdown completed;

  // The payload's 100 bytes are fields so that, as in Go, a request is one allocation.
  // The key is the one that the completer notifies.
  final Traffic.Key key;
  volatile boolean ready;
  long payload1;
  long payload2;
  long payload3;
  long payload4;
  long payload5;
  long payload6;
  long payload7;
  long payload8;
  long payload9;
  long payload10;
  long payload11;
  int payload12;

  Request(Countdown completed, Traffic.Key key) {
    super(Traffic.TIMEOUT_MS);
    this.completed = completed;
    this.key = key;
  }

  @Override
  public boolean tryComplete() {
    return ready && forceComplete();
  }

  @Override
  public void onComplete() {
    completed.tick();
  }

  @Override
  public void onExpiration() {}
}
