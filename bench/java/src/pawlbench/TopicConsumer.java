package pawlbench;

import java.time.Duration;
import java.util.List;
import java.util.Map;
import org.apache.kafka.clients.consumer.CloseOptions;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;

/**
 * Reads a topic over and over, without a group, and checks that no offset is skipped. A partition
 * is rewound as soon as it ends, so that no fetch waits for records.
 */
final class TopicConsumer implements ClientJob {
  private final KafkaConsumer<byte[], byte[]> consumer;
  private final Map<TopicPartition, Long> ends;
  private final long[] next;

  TopicConsumer(JobSettings settings) {
    var bytes = new ByteArrayDeserializer();
    consumer = new KafkaConsumer<>(settings.client(), bytes, bytes);
    List<TopicPartition> partitions =
        consumer.partitionsFor(settings.get("topic")).stream()
            .map(p -> new TopicPartition(p.topic(), p.partition()))
            .toList();
    consumer.assign(partitions);
    partitions.forEach(p -> consumer.seek(p, 0));
    ends = consumer.endOffsets(partitions);
    next = new long[partitions.size()];
  }

  @Override
  public Tally run(Duration limit) {
    long records = 0;
    long began = System.nanoTime();
    while (records == 0 || System.nanoTime() - began < limit.toNanos()) {
      var polled = consumer.poll(Duration.ofSeconds(1));
      records += polled.count();
      for (TopicPartition p : polled.partitions()) {
        for (var record : polled.records(p)) {
          if (record.offset() != next[p.partition()]++) {
            throw new IllegalStateException(p + " gave offset " + record.offset() + " out of turn");
          }
        }
        if (next[p.partition()] == ends.get(p)) {
          next[p.partition()] = 0;
          consumer.seek(p, 0);
        }
      }
    }
    return new Tally(records);
  }

  @Override
  public void close() {
    consumer.close(CloseOptions.timeout(Duration.ZERO));
  }
}
