package settings

import (
	"crypto/tls"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"
)

const (
	scramModule = "org.apache.kafka.common.security.scram.ScramLoginModule required "
	plainModule = "org.apache.kafka.common.security.plain.PlainLoginModule required "
)

// lines reads "key=value" pairs.
func lines(pairs ...string) values {
	static := values{}
	for _, pair := range pairs {
		key, value, _ := strings.Cut(pair, "=")
		static[key] = value
	}
	return static
}

func TestKafkasShippedListenersStart(t *testing.T) {
	got := mustNew(t, lines("listeners=PLAINTEXT://:9092,CONTROLLER://:9093", "controller.listener.names=CONTROLLER",
		"advertised.listeners=PLAINTEXT://localhost:9092,CONTROLLER://localhost:9093", "inter.broker.listener.name=PLAINTEXT",
		"listener.security.protocol.map=CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_PLAINTEXT:SASL_PLAINTEXT,SASL_SSL:SASL_SSL",
		"listener.name.controller.ssl.client.auth=required")).Broker().Security
	if l := got.Listeners[0]; len(got.Listeners) != 1 || l.Address != ":9092" || l.Advertised != "localhost:9092" ||
		got.Authenticates() || l.Encrypts() {
		t.Errorf("got %+v", got)
	}
}

func TestAListenersOwnSettingsBeatTheCommonOnes(t *testing.T) {
	set := mustNew(t, lines("listeners=outside://[::1]:9092, Inside://10.0.0.1:9093,SSL://:9094",
		"listener.security.protocol.map=OUTSIDE:SASL_SSL,inside:sasl_plaintext",
		"inter.broker.listener.name=inside", "ssl.keystore.location=/common",
		"listener.name.ssl.ssl.keystore.location=/own", "ssl.truststore.location=/trust",
		"ssl.client.auth=required", "listener.name.inside.sasl.enabled.mechanisms=SCRAM-SHA-512,PLAIN",
		"super.users=User:admin; User:CN=a,O=b;",
		"listener.name.outside.scram-sha-256.sasl.jaas.config="+scramModule+`username="unused" password="unused";`,
		"listener.name.inside.plain.sasl.jaas.config="+plainModule+`username="node" password="p" user_ann="q";`))
	set.SetDynamic(nil, nil)
	got := set.Broker().Security
	outside, inside, ssl := got.Listeners[0], got.Listeners[1], got.Listeners[2]
	for _, c := range [][2]any{
		{outside.Address, "[::1]:9092"}, {outside.TLS.Keys.Path, "/common"}, {ssl.TLS.Keys.Path, "/own"},
		{outside.Mechanisms, []string{Scram256, Scram512}}, {ssl.Mechanisms, []string(nil)},
		{outside.TLS.ClientAuth, tls.NoClientCert}, {len(got.Warnings), 1}, {ssl.TLS.ClientAuth, tls.RequireAndVerifyClientCert},
		{got.InterNode, 1}, {got.NodeMechanism, Plain}, {got.SuperUsers, []string{"admin", "CN=a,O=b"}}, {got.Authenticates(), true},
		{inside.Logins, map[string]Login{Plain: {"node", "p", map[string]string{"node": "p", "ann": "q"}}}},
		{outside.Logins[Scram256].Passwords, map[string]string{}}, {len(outside.Logins), 1},
	} {
		if !reflect.DeepEqual(c[0], c[1]) {
			t.Errorf("got %v, want %v", c[0], c[1])
		}
	}
}

func TestEachSecuritySettingChangesAValueOrStopsTheStart(t *testing.T) {
	base := lines("listeners=SASL_SSL://:1,SSL://:2", "ssl.keystore.location=/k", "ssl.truststore.location=/t", "ssl.client.auth=required")
	before := mustNew(t, base).Broker().Security
	tries := []string{"7", "SSL", "SASL_SSL://h:3", "PLAIN", "none", "TLSv1.3", "", "JKS", "User:a",
		"SSL:SASL_SSL", scramModule + "user_a=b;"}
	for _, s := range securitySettings {
		changed := slices.ContainsFunc(tries, func(try string) bool {
			static := maps.Clone(base)
			static[s.name] = try
			set, err := New(static)
			if _, invalid := s.parse(try); invalid != nil {
				return s.allow.advice != ""
			}
			return err != nil || !reflect.DeepEqual(set.Broker().Security, before)
		})
		if changed != s.hasEffect() {
			t.Errorf("%s changes something: %t; its doc: %s", s.name, changed, docs[s])
		}
	}
}

func TestSecurityThatCannotBeHonouredStopsTheStart(t *testing.T) {
	const sasl, keys, secret = "listeners=SASL_PLAINTEXT://:1", "ssl.keystore.location=/k", "hunter2"
	for want, static := range map[string][]string{
		"which is not NAME://host:port":          {"listeners=localhost:9092"},
		"whose port is over":                     {"listeners=PLAINTEXT://:65536"},
		"names PLAINTEXT twice":                  {"listeners=PLAINTEXT://:1,plaintext://:2"},
		"protocol of the listener INSIDE":        {"listeners=INSIDE://:1"},
		"a name, a colon and one of":             {"listener.security.protocol.map=A:TLS"},
		"none for clients":                       {"listeners=C://:1", "controller.listener.names=C"},
		"names SSL, which is not in listeners":   {"advertised.listeners=SSL://h:1"},
		"clients cannot connect to 0.0.0.0:1":    {"advertised.listeners=PLAINTEXT://0.0.0.0:1"},
		"inter.broker.listener.name is X":        {"inter.broker.listener.name=x"},
		"no listener has that name and protocol": {"security.inter.broker.protocol=SSL"},
		"set only one of":                        {"security.inter.broker.protocol=PLAINTEXT", "inter.broker.listener.name=PLAINTEXT"},
		"PLAINTEXT would let anybody in":         {"listeners=SASL_PLAINTEXT://:1,PLAINTEXT://127.0.0.1:2"},
		"but SSL would let anybody in": {"listeners=SASL_SSL://:1,SSL://:2", keys,
			"ssl.truststore.location=/t", "ssl.client.auth=requested"},
		"TLS needs a certificate":                 {"listeners=SSL://:1"},
		"set ssl.truststore.location":             {"listeners=SSL://:1", keys, "ssl.client.auth=required"},
		"not both":                                {"listeners=SSL://:1", keys, "ssl.keystore.key=" + secret},
		"keytool -importkeystore":                 {"listener.name.ssl.ssl.truststore.type=JKS"},
		"a list with TLSv1.2 or TLSv1.3":          {"ssl.enabled.protocols=TLSv1.1"},
		`cannot be "PLAIN,GSSAPI"`:                {"sasl.enabled.mechanisms=PLAIN,GSSAPI"},
		`cannot be "OAUTHBEARER"`:                 {"sasl.mechanism.inter.broker.protocol=OAUTHBEARER"},
		"sasl.enabled.mechanisms is empty":        {sasl, "sasl.enabled.mechanisms="},
		"is PLAIN, which is not in":               {sasl, "sasl.mechanism.inter.broker.protocol=PLAIN"},
		"is for no listener":                      {sasl, "listener.name.sasl_plaintxt.sasl.enabled.mechanisms=PLAIN"},
		"or for no mechanism":                     {sasl, "listener.name.sasl_plaintext.gssapi.sasl.jaas.config=" + secret},
		"SASL_PLAINTEXT, has no certificates":     {sasl, "listener.name.sasl_plaintext.ssl.client.auth=required"},
		"ssl.client.auth is set, but no listener": {sasl, "ssl.client.auth=required"},
		"there is a key store, but no listener":   {keys},
		"no listener has SASL":                    {"sasl.jaas.config=" + secret},
		"anybody could do anything":               {"super.users=User:admin"},
		"write each as User:NAME":                 {sasl, "super.users=admin"},
		"with semicolons between them":            {sasl, "super.users=User:a,User:b"},
		"is not a broker setting":                 {"authorizer.class.name=" + secret},
		"it must start with": {sasl,
			"sasl.jaas.config=com.sun.security.auth.module.Krb5LoginModule required password=" + secret + ";"},
		"nor the one semicolon":  {sasl, "sasl.jaas.config=" + scramModule + `username="a" password="` + secret},
		"option 2 is none of":    {sasl, "sasl.jaas.config=" + scramModule + `password="" ` + secret + `="x";`},
		"each user needs a name": {sasl, "sasl.jaas.config=" + scramModule + `password="` + secret + `";`},
		"and a password of 1 to": {sasl, "sasl.jaas.config=" + scramModule + `user_ann="";`},
		"password differs": {sasl,
			"sasl.jaas.config=" + plainModule + `username=a password=b user_a=` + secret + `;`},
		"and the limit is 4096": {"ssl.keystore.password=" + strings.Repeat(secret, 1000)},
	} {
		if _, err := New(lines(static...)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), secret) {
			t.Errorf("%.200v: got %v, want %q and no secret", static, err, want)
		}
	}
}

func TestJAASIsReadAsJavaReadsIt(t *testing.T) {
	got, err := parseJAAS(plainModule + "\n  username = 'a b'\tpassword=\"p;=\\\"\\\\\\t'\" \"user_x@y\"=plain-word user_é=\"ü\" ;")
	if want := (Login{"a b", "p;=\"\\\t'", map[string]string{"x@y": "plain-word", "é": "ü"}}); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %q and %v", got, err)
	}
	if got, err := parseJAAS(strings.TrimSpace(scramModule) + ";"); err != nil || len(got.Passwords) > 0 {
		t.Errorf("with no options, got %q and %v", got, err)
	}
}

func TestSecretsAreDescribedWithoutTheirValues(t *testing.T) {
	const secret = "hunter2"
	static := lines("listeners=SASL_SSL://:1", "sasl.jaas.config="+scramModule+"user_a="+secret+";",
		"listener.name.sasl_ssl.ssl.key.password="+secret)
	for _, name := range []string{"keystore.key", "keystore.certificate.chain", "keystore.password",
		"key.password", "truststore.password", "truststore.certificates"} {
		static["ssl."+name] = secret
	}
	hidden := 0
	for _, e := range mustNew(t, static).DescribeNode(1) {
		if e.Sensitive && e.Source == fromStatic {
			hidden++
		}
		if e.Value != nil && strings.Contains(*e.Value, secret) || strings.Contains(fmt.Sprint(e.Synonyms), secret) {
			t.Errorf("%s shows its secret", e.Name)
		}
	}
	if hidden != 7 {
		t.Errorf("%d settings are described as given and sensitive", hidden)
	}
}
