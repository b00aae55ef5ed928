package pawlcompat;

import java.util.List;
import java.util.Map;
import java.util.Properties;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.processor.StateRestoreListener;
import org.apache.kafka.streams.state.KeyValueStore;

/** Counts the words of the topic "lines" into the topic "counts", exactly once. */
public final class WordCount {
  private WordCount() {}

  /** Takes the broker's address and a directory for local state, and runs until it is killed. */
  public static void main(String[] args) {
    var settings = new Properties();
    settings.put("bootstrap.servers", args[0]);
    settings.put("state.dir", args[1]);
    settings.put("application.id", "wordcount");
    settings.put("processing.guarantee", "exactly_once_v2");
    settings.put("default.key.serde", Serdes.StringSerde.class);
    settings.put("default.value.serde", Serdes.StringSerde.class);
    // With no cache every step of a count is written, so a lost or repeated one shows.
    settings.put("statestore.cache.max.bytes", 0);
    // A successor need not wait for the session of a killed instance to time out.
    settings.put("group.instance.id", "only");

    var builder = new StreamsBuilder();
    builder
        .<String, String>stream("lines")
        .flatMapValues(line -> List.of(line.split(" ")))
        .groupBy((key, word) -> word)
        .count(
            Materialized.<String, Long, KeyValueStore<Bytes, byte[]>>as("totals")
                .withLoggingEnabled(
                    Map.of("segment.ms", "500", "min.cleanable.dirty.ratio", "0.01")))
        .toStream()
        .mapValues(count -> count.toString())
        .to("counts");

    var streams = new KafkaStreams(builder.build(), settings);
    streams.setGlobalStateRestoreListener(new RestorationPrinter());
    streams.setStateListener(
        (now, before) -> {
          if (now == KafkaStreams.State.ERROR) {
            Runtime.getRuntime().halt(1);
          }
        });
    streams.start();
  }

  /** Prints "restoring PARTITION from OFFSET" and "restored PARTITION RECORDS". */
  private static final class RestorationPrinter implements StateRestoreListener {
    @Override
    public void onRestoreStart(TopicPartition changelog, String store, long from, long to) {
      System.out.println("restoring " + changelog.partition() + " from " + from);
    }

    @Override
    public void onBatchRestored(TopicPartition changelog, String store, long end, long records) {}

    @Override
    public void onRestoreEnd(TopicPartition changelog, String store, long records) {
      System.out.println("restored " + changelog.partition() + " " + records);
    }
  }
}
