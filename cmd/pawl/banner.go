package main

import (
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/pawlmq/pawl/internal/node"
	"github.com/pawlmq/pawl/internal/settings"
)

// banner gives a started node's addresses and a command to try. Scripts wait for
// its first line.
func banner(n *node.Node, cfg node.Config) string {
	broker := n.Settings.Broker()
	first := &broker.Security.Listeners[0]
	var text strings.Builder
	fmt.Fprintf(&text, "Kafka: %s\n", n.Addr())
	if listeners := n.Listeners(); len(listeners) > 1 || first.Protocol != "PLAINTEXT" {
		for _, l := range listeners {
			fmt.Fprintf(&text, "Listener %s: %s://%s\n", l.Name, l.Protocol, l.Addr)
		}
	}
	if cfg.HTTP != nil {
		address := cfg.HTTP.Addr().String()
		if host, port, _ := net.SplitHostPort(address); net.ParseIP(host).IsUnspecified() {
			address = net.JoinHostPort("localhost", port) // a browser cannot open 0.0.0.0
		}
		fmt.Fprintf(&text, "HTTP: %s://%s\n", map[bool]string{false: "http", true: "https"}[first.Encrypts()], address)
	}
	fmt.Fprintf(&text, "Data: %s\n", cfg.DataDir)
	pawl, flags := ownName(), clientFlags(n.Addr(), first)
	if broker.AutoCreateTopics && !first.Authenticates() {
		fmt.Fprintf(&text, "Try: echo hello | %s produce greetings%s && %[1]s consume greetings --exit%[2]s\n", pawl, flags)
	} else {
		fmt.Fprintf(&text, "Try: %s topic list%s\n", pawl, flags)
	}
	return text.String()
}

// clientFlags returns what a client command needs to use the listener.
func clientFlags(address string, l *settings.Listener) (flags string) {
	if address != "127.0.0.1:9092" {
		flags += " --brokers " + address
	}
	if l.Encrypts() {
		flags += " --tls-ca CA.pem"
	}
	if l.TLS.ClientAuth == tls.RequireAndVerifyClientCert {
		flags += " --tls-cert CERT.pem --tls-key KEY.pem"
	}
	if len(l.Mechanisms) > 0 {
		flags += " --user NAME"
		if !slices.Contains(l.Mechanisms, settings.Scram256) {
			flags += " --mechanism " + l.Mechanisms[0]
		}
	}
	return flags
}

// ownName returns a way to run this program from where it was started.
func ownName() string {
	name := os.Args[0]
	own, _ := os.Executable()
	if found, err := exec.LookPath("pawl"); err == nil && found == own {
		return "pawl"
	}
	if strings.Contains(name, "go-build") {
		return "go run ./cmd/pawl"
	}
	if strings.Contains(name, " ") {
		return `"` + name + `"`
	}
	return name
}
