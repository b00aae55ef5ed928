package pawlbench;

import java.time.Duration;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import java.util.stream.IntStream;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.admin.NewTopic;
import org.apache.kafka.clients.consumer.CloseOptions;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.LongDeserializer;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.kstream.Produced;
import org.apache.kafka.streams.kstream.Repartitioned;
import org.apache.kafka.streams.state.Stores;

/**
 * Feeds events to a Kafka Streams application that repartitions them and counts them by key,
 * exactly once. An event is done when a read_committed consumer sees it in a count.
 */
final class StreamsCount implements ClientJob {
  /** Enough events to keep the application busy, and few enough that a run soon ends. */
  private static final int MAX_BACKLOG = 50_000;

  private final String application;
  private final Admin admin;
  private final EventProducer feeder;
  private final KafkaStreams streams;
  private final KafkaConsumer<String, Long> results;
  private final Map<String, Long> counts = new HashMap<>();
  private final int partitions;

  StreamsCount(JobSettings settings) throws Exception {
    application = settings.get("topic") + "-app";
    String output = application + "-counts";
    partitions = Integer.parseInt(settings.get("partitions"));
    admin = Admin.create(settings.client());
    admin.createTopics(List.of(new NewTopic(output, partitions, (short) 1))).all().get();
    feeder = new EventProducer(settings);

    var own = (Properties) settings.client().clone();
    own.put("application.id", application);
    own.put("processing.guarantee", "exactly_once_v2");
    own.put("state.dir", settings.get("state"));
    streams = new KafkaStreams(topology(settings.get("topic"), output), own);
    streams.setStateListener(
        (now, before) -> {
          if (now == KafkaStreams.State.ERROR) {
            Main.fail(new IllegalStateException("the Streams application has failed"));
          }
        });
    streams.start();

    var committed = (Properties) settings.client().clone();
    committed.put("isolation.level", "read_committed");
    committed.put("auto.offset.reset", "earliest");
    results = new KafkaConsumer<>(committed, new StringDeserializer(), new LongDeserializer());
    results.assign(
        IntStream.range(0, partitions).mapToObj(p -> new TopicPartition(output, p)).toList());
  }

  private static Topology topology(String input, String output) {
    var builder = new StreamsBuilder();
    builder.stream(input, Consumed.with(Serdes.String(), Serdes.ByteArray()))
        .repartition(Repartitioned.with(Serdes.String(), Serdes.ByteArray()))
        .groupByKey()
        .count(Materialized.as(Stores.inMemoryKeyValueStore("totals")))
        .toStream()
        .to(output, Produced.with(Serdes.String(), Serdes.Long()));
    return builder.build();
  }

  @Override
  public Tally run(Duration limit) throws Exception {
    long[] written = new long[partitions];
    long fed = 0;
    long counted = 0;
    long began = System.nanoTime();
    for (boolean feeding = true; feeding || counted < fed; ) {
      boolean hasRoom = feeding && fed - counted < MAX_BACKLOG;
      if (hasRoom) {
        Tally sent = feeder.run(Duration.ZERO);
        fed += sent.records();
        for (int p = 0; p < partitions; p++) {
          written[p] += sent.written()[p];
        }
      }
      counted += pollCounts(Duration.ofMillis(hasRoom ? 0 : 10));
      feeding = System.nanoTime() - began < limit.toNanos();
    }
    if (counted != fed) {
      throw new IllegalStateException(fed + " events were sent, and " + counted + " were counted");
    }
    return new Tally(fed, written);
  }

  /** Returns by how much the committed counts have grown. */
  private long pollCounts(Duration timeout) {
    long growth = 0;
    for (var count : results.poll(timeout)) {
      growth += count.value() - counts.getOrDefault(count.key(), 0L);
      counts.put(count.key(), count.value());
    }
    return growth;
  }

  @Override
  public void close() throws Exception {
    streams.close();
    results.close(CloseOptions.timeout(Duration.ZERO));
    feeder.close();
    var topics = admin.listTopics().names().get();
    admin.deleteTopics(topics.stream().filter(t -> t.startsWith(application)).toList()).all().get();
    admin.close();
  }
}
