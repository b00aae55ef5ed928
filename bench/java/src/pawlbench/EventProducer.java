package pawlbench;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HexFormat;
import java.util.List;
import java.util.SplittableRandom;
import java.util.concurrent.atomic.AtomicReference;
import org.apache.kafka.clients.producer.Callback;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.ByteArraySerializer;

/** Sends the events of a file over and over, 1,000 at a time, and waits for each thousand. */
final class EventProducer implements ClientJob {
  private static final int AT_A_TIME = 1000;

  private final List<ProducerRecord<byte[], byte[]>> events;
  private final KafkaProducer<byte[], byte[]> producer;
  private final int partitions;
  private int next;

  EventProducer(JobSettings settings) throws IOException {
    events = readEvents(settings);
    var bytes = new ByteArraySerializer();
    producer = new KafkaProducer<>(settings.client(), bytes, bytes);
    partitions = producer.partitionsFor(settings.get("topic")).size();
  }

  /** Returns a record for each line of the job's file of events. */
  static List<ProducerRecord<byte[], byte[]>> readEvents(JobSettings settings) throws IOException {
    List<ProducerRecord<byte[], byte[]>> events = new ArrayList<>();
    String topic = settings.get("topic");
    var random = new SplittableRandom(1);
    for (String line : Files.readAllLines(Path.of(settings.get("events")))) {
      String[] parts = line.split("\t", 2);
      var event = new ProducerRecord<>(topic, parts[0].getBytes(UTF_8), parts[1].getBytes(UTF_8));
      event.headers().add("trace", HexFormat.of().toHexDigits(random.nextLong()).getBytes(UTF_8));
      events.add(event);
    }
    return events;
  }

  @Override
  public Tally run(Duration limit) throws Exception {
    long[] written = new long[partitions];
    var failure = new AtomicReference<Exception>();
    // The producer's one thread calls this, and flush waits for the calls.
    Callback count =
        (stored, e) -> {
          if (e != null) {
            failure.set(e);
          } else {
            written[stored.partition()]++;
          }
        };
    long records = 0;
    long began = System.nanoTime();
    do {
      for (int i = 0; i < AT_A_TIME; i++) {
        producer.send(events.get(next), count);
        next = (next + 1) % events.size();
      }
      producer.flush();
      if (failure.get() != null) {
        throw failure.get();
      }
      records += AT_A_TIME;
    } while (System.nanoTime() - began < limit.toNanos());
    return new Tally(records, written);
  }

  @Override
  public void close() {
    producer.close();
  }
}
