package config

import (
	"maps"
	"slices"
	"strings"
	"testing"
)

func resolveEnvironment(file string, pairs ...string) (Config, error) {
	entries, warnings := KafkaVariables(pairs)
	got, err := resolve(file, append(entries, variables(pairs...)...)...)
	got.Warnings = append(got.Warnings, warnings...)
	return got, err
}

func TestKafkasVariablesBeatTheFileAndYieldToPawls(t *testing.T) {
	got, err := resolveEnvironment("log.retention.ms=1\nnum.partitions=1\nfetch.max.bytes=2000",
		"KAFKA_LOG_RETENTION_HOURS=-1", "KAFKA_CFG_NUM_PARTITIONS=3", "KAFKA_NUM_PARTITIONS=2", "KAFKA_FETCH_MAX_BYTES=",
		"KAFKA_BROKER_ID=4", "PAWL_NODE_ID=5", "KAFKA_CFG_LOG_DIRS=/a")
	want := map[string]string{"log.retention.hours": "-1", "num.partitions": "3", "fetch.max.bytes": "2000", "node.id": "5"}
	if err != nil || !maps.Equal(got.Settings, want) || got.DataDir != "/a" || len(got.Warnings) > 0 {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestAVariableThatIsNoSettingOfKafkasStopsNothing(t *testing.T) {
	got, err := resolveEnvironment("",
		"KAFKA_HEAP_OPTS=-Xmx1G", "KAFKA_OPTS=-Djava.security.auth.login.config=/jaas", "KAFKA_JMX_PORT=9999",
		"KAFKA_LOG4J_LOGGERS=a=INFO", "KAFKA_HOME=/opt",
		"KAFKA_PORT=tcp://10.0.0.1:9092", "KAFKA_PORT_9092_TCP_ADDR=10.0.0.1", "KAFKA_SERVICE_HOST=10.0.0.1",
		"KAFKA_UI_SERVICE_PORT_HTTP=80",
		"KAFKA_SASL_PASSWORD=hunter2", "KAFKA_SECURITY_PROTOCOL=SSL", "KAFKA_RETENTION_MS=1",
		"KAFKA_CFG_NUM_PARTITION=2", "KAFKA_LOG_FSYNC_ENABLE=false", "KAFKA_=1")
	want := []string{
		"ignoring the JAAS file that KAFKA_OPTS names: give its users in KAFKA_SASL_JAAS_CONFIG",
		"ignoring variables that name no setting of a Kafka broker: " +
			"KAFKA_, KAFKA_CFG_NUM_PARTITION (did you mean KAFKA_NUM_PARTITIONS?), " +
			"KAFKA_LOG_FSYNC_ENABLE (did you mean PAWL_LOG_FSYNC_ENABLE?), " +
			"KAFKA_RETENTION_MS, KAFKA_SASL_PASSWORD, KAFKA_SECURITY_PROTOCOL",
	}
	if err != nil || len(got.Settings) > 0 || !slices.Equal(got.Warnings, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestAdvertisedListenersAloneAreListenedOn(t *testing.T) {
	environment := []string{
		"KAFKA_ADVERTISED_LISTENERS=PLAINTEXT://kafka:29092,PLAINTEXT_HOST://[::1]:9092",
		"KAFKA_LISTENER_SECURITY_PROTOCOL_MAP=PLAINTEXT:PLAINTEXT,PLAINTEXT_HOST:PLAINTEXT",
	}
	const given = "PLAINTEXT://127.0.0.1:1,PLAINTEXT_HOST://127.0.0.1:2"
	for file, want := range map[string]string{"": "PLAINTEXT://0.0.0.0:29092,PLAINTEXT_HOST://0.0.0.0:9092", "listeners=" + given: given} {
		if got, err := resolveEnvironment(file, environment...); err != nil || got.Settings["listeners"] != want {
			t.Errorf("with the file %q: got %+v, %v", file, got, err)
		}
	}
	// Pawl's own ways to advertise open no port to the network.
	if got, err := resolveEnvironment("", "PAWL_ADVERTISED_LISTENERS=PLAINTEXT://kafka:29092"); err != nil ||
		got.Settings["listeners"] != "" {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestKafkasVariablesForSecurityAreHeededOrRefused(t *testing.T) {
	const jaas = `org.apache.kafka.common.security.plain.PlainLoginModule required user_a="hunter2";`
	const key = "listener.name.sasl_plaintext.plain.sasl.jaas.config"
	listeners := []string{"KAFKA_LISTENERS=SASL_PLAINTEXT://:9092", "KAFKA_SASL_ENABLED_MECHANISMS=PLAIN"}
	for _, name := range []string{"KAFKA_LISTENER_NAME_SASL__PLAINTEXT_PLAIN_SASL_JAAS_CONFIG",
		"KAFKA_CFG_LISTENER_NAME_SASL_PLAINTEXT_PLAIN_SASL_JAAS_CONFIG"} {
		if got, err := resolveEnvironment("",
			append(listeners, name+"="+strings.Replace(jaas, " user", " \\\n  user", 1))...); err != nil || got.Settings[key] != jaas {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
	for _, pair := range []string{
		"KAFKA_AUTHORIZER_CLASS_NAME=A", "KAFKA_CFG_SASL_JAAS_CONFIG=" + jaas, "KAFKA_LISTENER_NAME_A_SSL_PIN=hunter2",
		"KAFKA_ADVERTISED_LISTENERS=SSL://a:1",
	} {
		name, _, _ := strings.Cut(pair, "=")
		if _, err := resolveEnvironment("", pair); err == nil || !strings.Contains(err.Error(), name) ||
			strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
