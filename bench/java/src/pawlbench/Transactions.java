package pawlbench;

import java.io.IOException;
import java.time.Duration;
import java.util.ArrayList;
import java.util.BitSet;
import java.util.List;
import java.util.Properties;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.atomic.AtomicLongArray;
import java.util.stream.IntStream;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.clients.producer.RecordMetadata;
import org.apache.kafka.common.serialization.ByteArraySerializer;

/** Has several producers each commit the events of a file as a transaction, over and over. */
final class Transactions implements ClientJob {
  private final List<ProducerRecord<byte[], byte[]>> events;
  private final List<KafkaProducer<byte[], byte[]>> producers = new ArrayList<>();
  private final ExecutorService threads = Executors.newCachedThreadPool();
  private final int partitions;

  Transactions(JobSettings settings) throws IOException {
    events = EventProducer.readEvents(settings);
    String topic = settings.get("topic");
    var bytes = new ByteArraySerializer();
    for (int i = 0; i < Integer.parseInt(settings.get("producers")); i++) {
      var own = (Properties) settings.client().clone();
      own.put("transactional.id", topic + "-producer-" + i);
      producers.add(new KafkaProducer<>(own, bytes, bytes));
    }
    producers.parallelStream().forEach(KafkaProducer::initTransactions);
    partitions = producers.get(0).partitionsFor(topic).size();
  }

  @Override
  public Tally run(Duration limit) throws InterruptedException, ExecutionException {
    var written = new AtomicLongArray(partitions);
    long deadline = System.nanoTime() + limit.toNanos();
    List<Callable<Long>> loops = new ArrayList<>();
    for (var producer : producers) {
      loops.add(() -> commitUntil(deadline, producer, written));
    }
    long committed = 0;
    for (Future<Long> loop : threads.invokeAll(loops)) {
      committed += loop.get();
    }
    return new Tally(committed, IntStream.range(0, partitions).mapToLong(written::get).toArray());
  }

  private long commitUntil(
      long deadline, KafkaProducer<byte[], byte[]> producer, AtomicLongArray written)
      throws InterruptedException, ExecutionException {
    long committed = 0;
    do {
      producer.beginTransaction();
      List<Future<RecordMetadata>> sent = events.stream().map(producer::send).toList();
      producer.commitTransaction();
      var marked = new BitSet();
      for (Future<RecordMetadata> stored : sent) {
        int partition = stored.get().partition();
        written.incrementAndGet(partition);
        marked.set(partition);
      }
      marked.stream().forEach(written::incrementAndGet); // each commit marker takes an offset
      committed++;
    } while (System.nanoTime() - deadline < 0);
    return committed;
  }

  @Override
  public void close() {
    threads.shutdown();
    producers.forEach(KafkaProducer::close);
  }
}
