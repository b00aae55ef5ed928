// The driver for kafkajs. Its commands are described in compat/apps/doc.go.
// It is CommonJS because only require() looks for packages in NODE_PATH.
"use strict";

const { once } = require("node:events");
const { text } = require("node:stream/consumers");
const { Kafka, logLevel } = require("kafkajs");

/**
 * @param {Kafka} kafka
 * @param {string} topic
 */
async function produce(kafka, topic) {
  const lines = (await text(process.stdin)).trimEnd().split("\n");
  const messages = lines.map((line) => {
    const space = line.indexOf(" ");
    return { key: line.slice(0, space), value: line.slice(space + 1) };
  });
  const producer = kafka.producer();
  await producer.connect();
  await producer.send({ topic, messages });
  await producer.disconnect();
}

/**
 * Reads committed records only, which is the library's default.
 * @param {Kafka} kafka
 * @param {string} topic
 */
async function consume(kafka, topic) {
  const stopped = once(process, "SIGTERM");
  const consumer = await subscribe(kafka, topic);
  await consumer.run({
    eachMessage: async ({ partition, message }) => {
      console.log(`record ${partition} ${message.offset} ${message.key} ${message.value}`);
    },
  });
  await stopped;
  await consumer.disconnect();
}

/**
 * @param {Kafka} kafka
 * @param {string} from
 * @param {string} to
 * @param {number} count
 * @param {string[]} verdicts
 */
async function copy(kafka, from, to, count, verdicts) {
  const producer = kafka.producer({ transactionalId: to, idempotent: true, maxInFlightRequests: 1 });
  await producer.connect();
  const consumer = await subscribe(kafka, from);
  const unsent = await take(consumer, count * verdicts.length);
  for (const verdict of verdicts) {
    const records = unsent.splice(0, count);
    const offset = String(Number(records[count - 1].offset) + 1);
    const transaction = await producer.transaction();
    await transaction.send({ topic: to, messages: records.map(({ key, value }) => ({ key, value })) });
    await transaction.sendOffsets({
      consumerGroupId: from,
      topics: [{ topic: from, partitions: [{ partition: 0, offset }] }],
    });
    await (verdict === "commit" ? transaction.commit() : transaction.abort());
  }
  await consumer.disconnect();
  await producer.disconnect();
}

/**
 * @param {Kafka} kafka
 * @param {string} topic
 * @returns {Promise<import("kafkajs").Consumer>}
 */
async function subscribe(kafka, topic) {
  const consumer = kafka.consumer({ groupId: topic });
  // The library would restart the consumer, and so hide the cause.
  consumer.on(consumer.events.CRASH, ({ payload }) => fail(payload.error));
  await consumer.connect();
  await consumer.subscribe({ topic, fromBeginning: true });
  return consumer;
}

/**
 * Reads the next records, and commits none.
 * @param {import("kafkajs").Consumer} consumer
 * @param {number} count
 * @returns {Promise<import("kafkajs").KafkaMessage[]>}
 */
function take(consumer, count) {
  return new Promise((resolve, reject) => {
    /** @type {import("kafkajs").KafkaMessage[]} */
    const records = [];
    consumer
      .run({
        autoCommit: false,
        eachMessage: async ({ message }) => {
          if (records.push(message) === count) resolve(records.slice());
        },
      })
      .catch(reject);
  });
}

/** @param {unknown} error */
function fail(error) {
  console.error(error);
  process.exit(1);
}

/** @param {string[]} args */
function main([command, address, topic, to, count, ...verdicts]) {
  const kafka = new Kafka({ brokers: [address], logLevel: logLevel.WARN });
  switch (command) {
    case "produce":
      return produce(kafka, topic);
    case "consume":
      return consume(kafka, topic);
    case "copy":
      return copy(kafka, topic, to, Number(count), verdicts);
    default:
      throw new Error(`unknown command ${command}`);
  }
}

main(process.argv.slice(2)).catch(fail);
