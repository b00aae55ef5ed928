// Package embedding holds the examples of docs/testing.md: tests that use
// brokertest with franz-go, sarama and kafka-go.
package embedding
