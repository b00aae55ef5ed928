package brokertest

const maxNodes = 100

// An Option changes the cluster that [Start] starts.
type Option interface{ apply(*config) }

type option func(*config)

func (o option) apply(cfg *config) { o(cfg) }

type config struct {
	nodes          int
	noSockets      bool
	settings       map[string]string
	tls, mutualTLS bool
	users          []user
}

type user struct{ name, password string }

// Nodes makes it a replicated cluster of n nodes, up to 100. The default is one.
func Nodes(n int) Option { return option(func(cfg *config) { cfg.nodes = n }) }

// Set gives every node a broker setting, under Kafka's name for it.
func Set(key, value string) Option { return option(func(cfg *config) { cfg.settings[key] = value }) }

// NoSockets has the nodes listen nowhere, so that [Cluster.Dial] is the only way in.
// A cluster in a [testing/synctest] bubble needs it.
func NoSockets() Option { return option(func(cfg *config) { cfg.noSockets = true }) }

// TLS has the nodes speak only TLS. Clients need [Cluster.TLSConfig].
func TLS() Option { return option(func(cfg *config) { cfg.tls = true }) }

// MutualTLS is [TLS], and also turns away a client that does not show the
// certificate in [Cluster.TLSConfig].
func MutualTLS() Option { return option(func(cfg *config) { cfg.tls, cfg.mutualTLS = true, true }) }

// SASL has every client log in, and adds a super user who may do so by PLAIN,
// SCRAM-SHA-256 or SCRAM-SHA-512. It may be given more than once.
func SASL(name, password string) Option {
	return option(func(cfg *config) { cfg.users = append(cfg.users, user{name, password}) })
}
