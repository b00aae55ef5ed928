package settings

// Security holds the settings of listeners, TLS and SASL.
type Security struct{}

var securitySettings = []*setting{}
