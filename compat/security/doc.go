// Package security tests TLS, mutual TLS and each SASL mechanism with the Java
// client, an old and a new librdkafka, and franz-go. The Java and the Python
// that it runs are beside the other applications, in ../apps.
package security
