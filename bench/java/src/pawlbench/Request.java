package pawlbench;

import org.apache.kafka.server.purgatory.DelayedOperation;

/** A request that only the completer or its timeout can finish. */
final class Request extends DelayedOperation {
  final byte[] payload = new byte[100];
  final Countdown completed;

  Request(Countdown completed) {
    super(Traffic.TIMEOUT_MS);
    this.completed = completed;
  }

  @Override
  public boolean tryComplete() {
    return false;
  }

  @Override
  public void onComplete() {
    completed.tick();
  }

  @Override
  public void onExpiration() {}
}
