package pawlcompat;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.time.Duration;
import java.util.ArrayDeque;
import java.util.ArrayList;
import java.util.Collection;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Queue;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.Future;
import org.apache.kafka.clients.consumer.ConsumerRebalanceListener;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.CooperativeStickyAssignor;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.consumer.OffsetAndMetadata;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.clients.producer.RecordMetadata;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.common.serialization.StringSerializer;

/** The driver for kafka-clients. Its commands are described in compat/apps/doc.go. */
public final class Driver {
  private static final Duration POLL = Duration.ofMillis(100);

  private final Map<String, Object> common;
  private final String topic;

  private Driver(String address, String topic) {
    this.common = Map.of("bootstrap.servers", address);
    this.topic = topic;
  }

  /** Runs one command. */
  public static void main(String[] args) throws ExecutionException, InterruptedException {
    var driver = new Driver(args[1], args[2]);
    switch (args[0]) {
      case "produce" -> driver.produce();
      case "consume" -> driver.consume(args[3]);
      case "copy" ->
          driver.copy(args[3], Integer.parseInt(args[4]), List.of(args).subList(5, args.length));
      default -> throw new IllegalArgumentException("unknown command " + args[0]);
    }
  }

  private void produce() throws ExecutionException, InterruptedException {
    try (var producer = producer(Map.of())) {
      List<Future<RecordMetadata>> sent = new ArrayList<>();
      new BufferedReader(new InputStreamReader(System.in, UTF_8))
          .lines()
          .map(line -> line.split(" ", 2))
          .forEach(pair -> sent.add(producer.send(new ProducerRecord<>(topic, pair[0], pair[1]))));
      for (var result : sent) {
        result.get();
      }
    }
  }

  private void consume(String option) {
    Map<String, Object> settings =
        switch (option) {
          case "default" -> Map.of();
          case "cooperative" ->
              Map.of("partition.assignment.strategy", CooperativeStickyAssignor.class.getName());
          case "read-committed" -> Map.of("isolation.level", "read_committed");
          default -> Map.of("group.instance.id", option);
        };
    var stopping = new CountDownLatch(1);
    var closed = new CountDownLatch(1);
    var hook = new Thread(() -> stop(stopping, closed));
    Runtime.getRuntime().addShutdownHook(hook);
    try (var consumer = consumer(settings)) {
      consumer.subscribe(List.of(topic), new RevocationPrinter());
      while (stopping.getCount() > 0) {
        for (var r : consumer.poll(POLL)) {
          System.out.println(
              "record " + r.partition() + " " + r.offset() + " " + r.key() + " " + r.value());
        }
      }
    } catch (RuntimeException e) {
      e.printStackTrace();
      Runtime.getRuntime().halt(1);
    }
    closed.countDown();
  }

  /** Turns SIGTERM into a clean close and status 0, where the JVM would give 143. */
  private static void stop(CountDownLatch stopping, CountDownLatch closed) {
    stopping.countDown();
    try {
      closed.await();
      Runtime.getRuntime().halt(0);
    } catch (InterruptedException e) {
      Thread.currentThread().interrupt();
    }
  }

  private void copy(String to, int count, List<String> verdicts) {
    try (var consumer = consumer(Map.of("enable.auto.commit", false));
        var producer = producer(Map.of("transactional.id", to))) {
      producer.initTransactions();
      consumer.subscribe(List.of(topic));
      Queue<ConsumerRecord<String, String>> unsent = new ArrayDeque<>();
      for (String verdict : verdicts) {
        while (unsent.size() < count) {
          consumer.poll(POLL).forEach(unsent::add);
        }
        producer.beginTransaction();
        Map<TopicPartition, OffsetAndMetadata> offsets = new HashMap<>();
        for (int i = 0; i < count; i++) {
          var r = unsent.remove();
          producer.send(new ProducerRecord<>(to, r.key(), r.value()));
          offsets.put(new TopicPartition(topic, 0), new OffsetAndMetadata(r.offset() + 1));
        }
        producer.sendOffsetsToTransaction(offsets, consumer.groupMetadata());
        producer.flush();
        if (verdict.equals("commit")) {
          producer.commitTransaction();
        } else {
          producer.abortTransaction();
        }
      }
    }
  }

  private KafkaProducer<String, String> producer(Map<String, Object> settings) {
    var all = new HashMap<>(common);
    all.putAll(settings);
    return new KafkaProducer<>(all, new StringSerializer(), new StringSerializer());
  }

  private KafkaConsumer<String, String> consumer(Map<String, Object> settings) {
    var all = new HashMap<>(common);
    all.putAll(Map.of("group.id", topic, "auto.offset.reset", "earliest"));
    all.putAll(settings);
    return new KafkaConsumer<>(all, new StringDeserializer(), new StringDeserializer());
  }

  private static final class RevocationPrinter implements ConsumerRebalanceListener {
    @Override
    public void onPartitionsRevoked(Collection<TopicPartition> partitions) {
      partitions.forEach(p -> System.out.println("revoked " + p.partition()));
    }

    @Override
    public void onPartitionsAssigned(Collection<TopicPartition> partitions) {}
  }
}
