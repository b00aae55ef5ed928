// Package embedding holds the examples of docs/guides/testing.md: tests that use
// brokertest with franz-go, sarama and kafka-go.
package embedding
