// Package apps holds tests that run whole applications, written for Kafka,
// against the built pawl binary: a small driver for each client library,
// Kafka's own tools, and a Kafka Streams job. It has no code of its own.
//
// With -kafka the clients' and the tools' tests run against Apache Kafka
// instead, which shows that what they expect is what Kafka does.
//
// Every driver takes the same commands, so each scenario is written once. It
// keeps its library's defaults, except that a group with no committed offset
// starts at the beginning. A consumer's group has the name of the topic that
// it reads. Any error ends the driver with a status other than 0.
//
//	produce ADDR TOPIC OPTION
//
// Sends each line of its input, "KEY VALUE", and exits. OPTION is default or lz4.
//
//	consume ADDR TOPIC OPTION
//
// Prints "record PARTITION OFFSET KEY VALUE" for each record, and "revoked
// PARTITION" for each partition that it gives up, until SIGTERM. OPTION is
// default, cooperative, read-committed, or static-NAME, which is also the
// member's instance id.
//
//	copy ADDR FROM TO COUNT VERDICT...
//
// For each VERDICT, commit or abort, runs one transaction that writes the next
// COUNT records of FROM, which has one partition, to TO, and carries their
// offsets. The transactional id is TO. Only the last VERDICT may be abort.
package apps
