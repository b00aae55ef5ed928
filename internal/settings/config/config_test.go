package config

import (
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/pawlmq/pawl/internal/settings"
)

func resolve(file string, more ...Entry) (Config, error) {
	entries, err := parse("f", []byte(file))
	if err != nil {
		return Config{}, err
	}
	return Resolve(append(entries, more...))
}

func variables(pairs ...string) []Entry { return Variables(pairs, func(string) bool { return false }) }

func TestAFileMeansTheSameHoweverItIsSaved(t *testing.T) {
	const plain = "num.partitions=4\nlog.dirs=/données\nlog.cleanup.policy=compact,delete\n"
	utf16 := func(order unicode.Endianness) string {
		text, _ := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(plain, "\n", "\r\n"))
		return text
	}
	for name, file := range map[string]string{
		"plain":            plain,
		"BOM and CRLF":     "\ufeff" + strings.ReplaceAll(plain, "\n", "\r\n"),
		"CR":               strings.ReplaceAll(plain, "\n", "\r"),
		"joined files":     strings.ReplaceAll(plain, "\n", "\n\ufeff"),
		"no last newline":  strings.TrimSpace(plain),
		"DOS's end":        plain + "\x1a",
		"UTF-16 LE":        utf16(unicode.LittleEndian),
		"UTF-16 BE":        utf16(unicode.BigEndian),
		"Latin-1 comments": "# donn\xe9es\n" + plain + "! \xff\x00\n",
		"escapes":          strings.NewReplacer("é", `\u00e9`, "/", `\/`).Replace(plain),
		"colons":           strings.ReplaceAll(plain, "=", ": "),
		"only spaces":      strings.ReplaceAll(plain, "=", " "),
		"stray spaces":     strings.NewReplacer("=", " \t= ", "\n", " \t\n  ").Replace(plain),
		"no-break spaces":  strings.NewReplacer("=", "\u00a0=\u00a0", "\n", "\u00a0\n\u00a0").Replace(plain),
		"comments":         "# a \\\n" + strings.ReplaceAll(plain, "\n", "\n\n  ! num.partitions=9\n"),
		"continued":        strings.NewReplacer(",", ",\\\r\n    ", "=", "=\\\n\t", "num.", "num.\\\n").Replace(plain),
		"a last backslash": strings.TrimSpace(plain) + `\`,
		"duplicates":       "num.partitions=many\n" + plain,
	} {
		got, err := resolve(file)
		want := map[string]string{"num.partitions": "4", "log.cleanup.policy": "compact,delete"}
		if err != nil || !maps.Equal(got.Settings, want) || got.DataDir != "/données" {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestAValueIsTakenAsJavaTakesIt(t *testing.T) {
	for written, want := range map[string]string{
		`${HOME}`: "${HOME}", `${a`: "${a", `${k}`: "${k}", `a#b=c:d`: "a#b=c:d", `"a"`: `"a"`, `a\\`: `a\`, `%s`: "%s",
		`\uD83D\uDE00`: "😀", `\\uD83D\\uDE00`: `\uD83D\uDE00`, "a\\\n#b": "a#b", `a\nb`: "a\nb", "": "",
	} {
		if entries, err := parse("f", []byte("k="+written+"\nnext=1")); err != nil || len(entries) != 2 || entries[0].Value != want {
			t.Errorf("%s: got %+v, %v", written, entries, err)
		}
	}
}

func TestFlagsBeatVariablesWhichBeatTheFileUnderAnyName(t *testing.T) {
	got, err := resolve("num.partitions=1\nmax.connections=1\nfetch.max.bytes=2000\nbroker.id=0\nlog.retention.ms=1\nlog.dirs=/a,/b",
		append(variables("PAWL_NUM_PARTITIONS=2", "PAWL_MAX_CONNECTIONS=2", "PAWL_FETCH_MAX_BYTES=",
			"PAWL_LOG_DIR=/c", "PAWL_LOG_RETENTION_HOURS=2", "NUM_PARTITIONS=9"),
			Flag("--set", " num.partitions ", " 3 "), Flag("--node-id", "node.id", "3"))...)
	want := map[string]string{"num.partitions": "3", "max.connections": "2", "fetch.max.bytes": "2000",
		"node.id": "3", "log.retention.hours": "2"}
	if err != nil || !maps.Equal(got.Settings, want) || got.DataDir != "/c" || len(got.Warnings) > 0 {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestAVariableCanSpellAnyKey(t *testing.T) {
	got := variables("PAWL_LISTENER_NAME_SASL__SSL_SCRAM___SHA___256_SASL_JAAS_CONFIG=a=b", "PAWL_SSL_ENDPOINT_IDENTIFICATION_ALGORITHM=")
	if len(got) != 2 || got[0].Key != "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config" || got[0].Value != "a=b" {
		t.Errorf("got %+v", got)
	}
}

func TestWhatMeansNothingHereIsNamedOnce(t *testing.T) {
	got, err := resolve(`process.roles=broker,controller
broker.id=-1
listeners=PLAINTEXT://:9092,CONTROLLER://:9093
controller.listener.names=CONTROLLER
listener.name.controller.ssl.cipher.suites=TLS_AES_128_GCM_SHA256
listener.name.plaintext.num.network.threads=5
num.io.threads=8
zookeeper.connect=a:2181
zookeeper.connect=a:2181
zookeeper.ssl.keystore.password=hunter2
authorizer.class.name=
ssl.principal.mapping.rules=DEFAULT
log.dir=/a
log.dirs=/b
num.partitions=1
num.partitions=2
confluent.license=hunter2
zookeeper.conect=a
version=2.8`, variables("PAWL_SERVICE_HOST=10.0.0.1", "PAWL_PORT=tcp://10.0.0.1:9092")...)
	want := `num.partitions is set twice: f line 16 overrules f line 15
ignoring Kafka's settings that mean nothing here: authorizer.class.name, broker.id, listener.name.controller.ssl.cipher.suites, ` +
		`listener.name.plaintext.num.network.threads, log.dir, num.io.threads, port, process.roles, ` +
		`ssl.principal.mapping.rules, zookeeper.connect, zookeeper.ssl.keystore.password
ignoring names that neither Pawl nor Kafka has: PAWL_SERVICE_HOST, confluent.license, version, ` +
		`zookeeper.conect (did you mean zookeeper.connect?)`
	if warnings := strings.Join(got.Warnings, "\n"); err != nil || warnings != want || got.DataDir != "/b" {
		t.Errorf("got %v, %s and\n%s", err, got.DataDir, warnings)
	}
}

func TestAMistakeIsNamedWithItsPlaceAndNoSecret(t *testing.T) {
	const jaas = "sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required"
	for file, want := range map[string]string{
		"#\r\n\r\nlog.cleanup.policy=\\\r\n delete\r\nnum.partitions=many": `f line 5: num.partitions cannot be "many"`,

		"num.partitions=4 # four":            `f line 1: num.partitions cannot be "4 # four"`,
		"num.partitions=\nmax.connections=0": "f line 2: max.connections",
		"num.partition=2":                    "did you mean num.partitions?",
		"Num_Partitions=2":                   "did you mean num.partitions?",
		"KAFKA_NUM_PARTITIONS=2":             "did you mean num.partitions?",
		"log.drs=/a":                         "did you mean log.dirs?",
		"ssl.keystore.pasword=hunter2":       "did you mean ssl.keystore.password?",
		"authoriser.class.name=A":            "did you mean authorizer.class.name?",
		"listener.name.a.ssl.client.aut=x":   "did you mean listener.name.a.ssl.client.auth?",
		"retention.ms=1":                     "use log.retention.ms",
		"ssl.pin=hunter2":                    "about security is never ignored",
		"authorizer.class.name=A": "f line 1: authorizer.class.name is a security setting that Pawl " +
			"cannot honour",
		"allow.everyone.if.no.acl.found=false":                 "no ACLs",
		"delegation.token.secret.key=hunter2":                  "cannot honour",
		"listener.name.a.ssl.cipher.suites=A":                  "cannot honour",
		"config.providers=file":                                "expands nothing",
		"listener.name.a.max.connections=5":                    "limits one listener",
		"max.connections.per.ip.overrides=10.0.0.1":            "host:count pairs",
		"log.cleaner.io.max.bytes.per.second=1000000":          "limits compaction's use of the disk, which Pawl cannot honour",
		"quota.producer.default=1000":                          "producer_byte_rate",
		"\nlog.retention.hours=0":                              `f line 2: log.retention.hours cannot be "0"`,
		"sasl.enabled.mechanisms=GSSAPI":                       "f line 1: sasl.enabled.mechanisms",
		"\nlisteners=SSL://:9093":                              "listeners is from f line 2",
		"broker.id=1\nnode.id=2":                               "broker.id is from f line 1; node.id is from f line 2",
		"log.dirs=/a,/b":                                       "several directories",
		`log.dirs=C:\kafka\data`:                               `write / or \\`,
		`log.dirs=C:\users\hunter2`:                            `write / or \\`,
		"log.dirs=${DATA}/kafka":                               "mean nothing in a value",
		"log.dirs=":                                            "is empty",
		"=hunter2":                                             "f line 1: it has no key",
		"[kafka]":                                              "f line 1: it is not a setting",
		"\x7fELF\x02\x01\x00\x00a":                             "f line 1: it has a zero byte",
		"#\x00\n\x00a\x00=\x001\x00\n\x00":                     "f line 2: it has a zero byte, as UTF-16 without a byte order mark",
		"# \xe9\nssl.key.password=hunter2\xe9":                 "f line 2: it has bytes that are not UTF-8",
		"\ufeff\n\nlog.dirs=/donn\xe9es":                       "f line 3: it has bytes that are not UTF-8",
		"cl\xe9.a=1":                                           "f line 1: it has bytes that are not UTF-8",
		jaas + " \\ \n  user_a=\"hunter2\";":                   "f line 2: it is not a setting",
		jaas + "\n  password=\"hunter2\";":                     "f line 2: it is not a setting",
		"ssl.keystore.key=-----\nMIIhunter2==":                 "f line 2: it is not a setting",
		"node.id=1\\\nssl.key.password=hunter2":                "run on into a secret",
		"listeners=A://:1,\\\nssl.key.password=hunter2":        "listeners seems to run on into a secret",
		"ssl.key.location=C:\\\nssl.key.password : hunter2":    "run on into a secret",
		"log.dirs=/d\\\nssl.keystore.key hunter2":              "run on into a secret",
		"super.users=User:a\\\n" + jaas + " user_a='hunter2';": "run on into a secret",

		"listener.name.a.plain.sasl.server.callback.handler.class=A":         "cannot honour",
		"listeners=SASL_PLAINTEXT://:1\n" + jaas + " password=\"hunter2\" x": "sasl.jaas.config is from f line 2",
	} {
		if _, err := resolve(file); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v, want %q", file, err, want)
		}
	}
	for want, entry := range map[string]Entry{
		"PAWL_NUM_PARTITIONS: num.partitions cannot be": variables("PAWL_NUM_PARTITIONS=x")[0],
		"PAWL_NUM_PARTITION: there is no setting":       variables("PAWL_NUM_PARTITION=1")[0],
		`--set: there is no setting "colour"`:           Flag("--set", "colour", "red"),
	} {
		if _, err := resolve("", entry); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestEachOfKafkasOwnKeysPassesUnlessItIsCritical(t *testing.T) {
	for name, key := range kafkaKeys() {
		if _, ours := settings.Lookup(name); ours {
			continue
		}
		if _, err := resolve(name + "=7"); (err != nil) != key.critical {
			t.Errorf("%s: %v", name, err)
		}
		if _, err := resolve(name + "=" + key.harmless); key.critical && err != nil {
			t.Errorf("%s at its default: %v", name, err)
		}
	}
}

func TestAFileThatCannotBeSettingsIsRefused(t *testing.T) {
	huge := filepath.Join(t.TempDir(), "huge")
	if err := os.WriteFile(huge, make([]byte, maxFileBytes+1), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, path := range []string{huge, t.TempDir(), filepath.Join(t.TempDir(), "absent")} {
		if _, err := ReadFile(path); err == nil || !strings.Contains(err.Error(), path) {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func FuzzAnyFileGivesSettingsOrAnError(f *testing.F) {
	for _, seed := range []string{"a=\\", "\\\n", "\\\n#", "\\", "\xff\xfe\x00", "listener.name.=", "a\\u12", `\ =`, "\x00"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, file string) {
		if got, err := resolve(file); err == nil {
			if _, err := settings.New(got.Settings); err != nil {
				t.Errorf("%q passed, but %v", file, err)
			}
		}
	})
}
