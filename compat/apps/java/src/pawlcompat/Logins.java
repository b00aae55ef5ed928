package pawlcompat;

import java.io.IOException;
import java.io.Reader;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.List;
import java.util.Properties;
import java.util.concurrent.ExecutionException;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.admin.ScramCredentialInfo;
import org.apache.kafka.clients.admin.ScramMechanism;
import org.apache.kafka.clients.admin.UserScramCredentialAlteration;
import org.apache.kafka.clients.admin.UserScramCredentialUpsertion;
import org.apache.kafka.clients.consumer.ConsumerRecords;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.common.serialization.StringSerializer;

/**
 * Runs the commands of compat/security, three arguments each: a verb, a properties file and a name.
 * It prints one line for each: the name, and the result or the class of the failure.
 */
public final class Logins {
  private Logins() {}

  /** Runs the commands in order. */
  public static void main(String[] args) throws IOException, InterruptedException {
    for (int i = 0; i < args.length; i += 3) {
      Properties settings = new Properties();
      try (Reader file = Files.newBufferedReader(Path.of(args[i + 1]))) {
        settings.load(file);
      }
      String name = args[i + 2];
      String result;
      try {
        result = args[i].equals("add-user") ? addUser(settings, name) : echo(settings, name);
      } catch (ExecutionException e) {
        result = e.getCause().getClass().getSimpleName();
      }
      System.out.println(name + " " + result);
    }
  }

  /** Gives the user a password for each mechanism, and returns how many it then has. */
  private static String addUser(Properties settings, String user)
      throws ExecutionException, InterruptedException {
    try (Admin admin = Admin.create(settings)) {
      for (var mechanism : List.of(ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512)) {
        ScramCredentialInfo info = new ScramCredentialInfo(mechanism, 8192);
        UserScramCredentialAlteration change =
            new UserScramCredentialUpsertion(user, info, user + "-secret");
        admin.alterUserScramCredentials(List.of(change)).all().get();
      }
      var described = admin.describeUserScramCredentials().description(user).get();
      return String.valueOf(described.credentialInfos().size());
    }
  }

  /** Produces a large record, and returns the length of what a group then reads. */
  private static String echo(Properties settings, String topic)
      throws ExecutionException, InterruptedException {
    try (var producer =
        new KafkaProducer<>(settings, new StringSerializer(), new StringSerializer())) {
      producer.send(new ProducerRecord<>(topic, "x".repeat(300_000))).get();
    }
    settings.put("group.id", topic);
    settings.put("auto.offset.reset", "earliest");
    settings.put("fetch.max.wait.ms", "10");
    try (var consumer =
        new KafkaConsumer<>(settings, new StringDeserializer(), new StringDeserializer())) {
      consumer.subscribe(List.of(topic));
      ConsumerRecords<String, String> records = ConsumerRecords.empty();
      while (records.isEmpty()) {
        records = consumer.poll(Duration.ofSeconds(1));
      }
      return String.valueOf(records.iterator().next().value().length());
    }
  }
}
