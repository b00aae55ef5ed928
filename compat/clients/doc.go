// Package clients holds tests that drive the built pawl binary with other
// people's Kafka clients. It has no code of its own.
package clients
