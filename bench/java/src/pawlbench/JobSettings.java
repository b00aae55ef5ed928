package pawlbench;

import java.util.List;
import java.util.Properties;

/** What a {@link ClientJob} is told. A name with a dot is a setting of Kafka's clients. */
final class JobSettings {
  private final Properties own = new Properties();
  private final Properties client = new Properties();

  JobSettings(List<String> pairs) {
    for (String pair : pairs) {
      String[] parts = pair.split("=", 2);
      (parts[0].contains(".") ? client : own).setProperty(parts[0], parts[1]);
    }
  }

  String get(String name) {
    if (!own.containsKey(name)) {
      throw new IllegalArgumentException("the job needs the setting " + name);
    }
    return own.getProperty(name);
  }

  Properties client() {
    return client;
  }
}
