package security

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	"github.com/pawlmq/pawl/compat/internal/install"
	"github.com/pawlmq/pawl/compat/internal/pawl"
	"github.com/pawlmq/pawl/compat/internal/process"
)

// value is long enough to be sent from the file, and not from the reply's memory.
var value = strings.Repeat("x", 300_000)

func TestEachClientGetsInByEachWayAndNotByAWrongPassword(t *testing.T) {
	c := makeCertificates(t)
	ways, admin, operator := startNodes(t, c)
	// Java goes first, since it makes the user that the others are.
	t.Run("java", func(t *testing.T) { testJava(t, c, ways, admin, operator) })
	for client, echo := range map[string]func(*testing.T, certificates, way, string) (string, error){
		"kcat": echoKcat, "confluent-kafka": echoConfluent, "franz-go": echoFranz,
	} {
		for _, w := range ways {
			t.Run(client+"/"+w.name, func(t *testing.T) {
				got, err := echo(t, c, w, client+"-"+w.name)
				if w.refused {
					if err == nil || !errors.Is(err, kerr.SaslAuthenticationFailed) &&
						!strings.Contains(err.Error(), "the password is wrong") {
						t.Errorf("got %v, want a failed login", err)
					}
				} else if err != nil || got != value {
					t.Errorf("got %d bytes and %v", len(got), err)
				}
			})
		}
	}
}

func testJava(t *testing.T, c certificates, ways []way, admin, operator way) {
	jars := must(install.Jars(os.DirFS("../apps/java")))(t)
	line := []string{
		must(process.Find("java", "default-jdk-headless"))(t), "-Xmx256m",
		"-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData",
		"-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", jars, "../apps/java/src/pawlcompat/Logins.java",
	}
	var want string
	command := func(verb string, w way, name, result string) {
		line, want = append(line, verb, writeFile(t, w.forJava(c)...), name), want+name+" "+result+"\n"
	}
	command("add-user", admin, "ann", "2")
	command("add-user", operator, "bob", "2")
	for _, w := range ways {
		if w.refused {
			command("echo", w, w.name, "SaslAuthenticationException")
			continue
		}
		command("echo", w, w.name, "300000")
		if w.user == "ann" || w.certificate == "app" {
			command("add-user", w, "eve", "ClusterAuthorizationException")
		}
	}
	if got, err := run(t, "", line...); got != want || err != nil {
		t.Errorf("got\n%swant\n%s%v", got, want, err)
	}
}

func (w way) forJava(c certificates) []string {
	settings := []string{
		"bootstrap.servers=" + w.address, "security.protocol=" + w.protocol,
		"ssl.truststore.type=PEM", "ssl.truststore.location=" + c.file("ca.crt"),
	}
	if w.certificate != "" {
		settings = append(settings, "ssl.keystore.type=PKCS12",
			"ssl.keystore.location="+c.file(w.certificate+".p12"), "ssl.keystore.password="+storePassword)
	}
	if w.mechanism != "" {
		module := scramModule
		if w.mechanism == "PLAIN" {
			module = "org.apache.kafka.common.security.plain.PlainLoginModule required "
		}
		settings = append(settings, "sasl.mechanism="+w.mechanism,
			"sasl.jaas.config="+module+`username="`+w.user+`" password="`+w.password+`";`)
	}
	return settings
}

func (w way) forLibrdkafka(c certificates) []string {
	settings := []string{"bootstrap.servers=" + w.address, "security.protocol=" + w.protocol, "ssl.ca.location=" + c.file("ca.crt")}
	if w.certificate != "" {
		settings = append(settings, "ssl.certificate.location="+c.file(w.certificate+".crt"),
			"ssl.key.location="+c.file(w.certificate+".key"))
	}
	if w.mechanism != "" {
		settings = append(settings, "sasl.mechanism="+w.mechanism, "sasl.username="+w.user, "sasl.password="+w.password)
	}
	return settings
}

// Debian's kcat has a librdkafka that repeats its nonce in SCRAM's last message.
func echoKcat(t *testing.T, c certificates, w way, topic string) (string, error) {
	settings := w.forLibrdkafka(c)
	line := []string{must(process.Find("kcat", "kcat"))(t), "-F", writeFile(t, settings...), "-t", topic}
	if _, err := run(t, value+"\n", slices.Concat(line, []string{"-P"})...); err != nil {
		return "", err
	}
	return run(t, "", slices.Concat(line, []string{"-C", "-c", "1", "-f", "%s", "-X", "fetch.wait.max.ms=10"})...)
}

func echoConfluent(t *testing.T, c certificates, w way, topic string) (string, error) {
	python := must(install.Python(os.DirFS("../apps/python")))(t)
	return run(t, value, append([]string{python, "-B", "../apps/python/confluent_login.py", topic}, w.forLibrdkafka(c)...)...)
}

func echoFranz(t *testing.T, c certificates, w way, topic string) (string, error) {
	opts := []kgo.Opt{
		kgo.SeedBrokers(w.address), kgo.AllowAutoTopicCreation(),
		kgo.ConsumeTopics(topic), kgo.ProducerBatchCompression(kgo.NoCompression()),
	}
	if strings.HasSuffix(w.protocol, "SSL") {
		cfg := &tls.Config{RootCAs: x509.NewCertPool()}
		cfg.RootCAs.AppendCertsFromPEM(must(os.ReadFile(c.file("ca.crt")))(t))
		if w.certificate != "" {
			cfg.Certificates = []tls.Certificate{must(tls.LoadX509KeyPair(c.file(w.certificate+".crt"), c.file(w.certificate+".key")))(t)}
		}
		opts = append(opts, kgo.DialTLSConfig(cfg))
	}
	if login := (map[string]sasl.Mechanism{
		"PLAIN":         plain.Auth{User: w.user, Pass: w.password}.AsMechanism(),
		"SCRAM-SHA-256": scram.Auth{User: w.user, Pass: w.password}.AsSha256Mechanism(),
		"SCRAM-SHA-512": scram.Auth{User: w.user, Pass: w.password}.AsSha512Mechanism(),
	})[w.mechanism]; login != nil {
		opts = append(opts, kgo.SASL(login))
	}
	client, ctx := must(kgo.NewClient(opts...))(t), pawl.Bounded(t)
	defer client.Close()
	if err := client.Ping(ctx); err != nil {
		return "", err
	}
	if err := client.ProduceSync(ctx, &kgo.Record{Topic: topic, Value: []byte(value)}).FirstErr(); err != nil {
		return "", err
	}
	fetches := client.PollFetches(ctx)
	if err := fetches.Err(); err != nil {
		return "", err
	}
	return string(fetches.Records()[0].Value), nil
}
