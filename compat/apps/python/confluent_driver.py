"""The driver for confluent-kafka, which wraps librdkafka."""

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer, TopicPartition

import commands


def produce(address: str, topic: str, option: str) -> None:
    def check(error: KafkaError | None, _: Message) -> None:
        if error:
            raise KafkaException(error)

    settings = {"compression.codec": "lz4"} if option == "lz4" else {}
    producer = Producer({"bootstrap.servers": address, **settings})
    for key, value in commands.input_records():
        producer.produce(topic, key=key, value=value, on_delivery=check)
    producer.flush()


def consume(address: str, topic: str, option: str) -> None:
    def revoked(_: Consumer, partitions: list[TopicPartition]) -> None:
        for partition in partitions:
            commands.say("revoked", partition.partition)

    options: dict[str, dict[str, str]] = {
        "default": {},
        "read-committed": {},  # librdkafka's default
        "cooperative": {"partition.assignment.strategy": "cooperative-sticky"},
    }
    stopped = commands.watch_for_sigterm()
    consumer = new_consumer(address, topic, options.get(option, {"group.instance.id": option}))
    consumer.subscribe([topic], on_revoke=revoked)
    while not stopped():
        if record := poll(consumer):
            commands.say(
                "record", record.partition(), record.offset(), record.key(), record.value()
            )
    consumer.close()


def copy(address: str, source: str, target: str, count: int, verdicts: list[str]) -> None:
    producer = Producer({"bootstrap.servers": address, "transactional.id": target})
    producer.init_transactions()
    consumer = new_consumer(address, source, {"enable.auto.commit": "false"})
    consumer.subscribe([source])
    for verdict in verdicts:
        producer.begin_transaction()
        for _ in range(count):
            while not (record := poll(consumer)):
                pass
            producer.produce(target, key=record.key(), value=record.value())
        offsets = consumer.position(consumer.assignment())
        producer.send_offsets_to_transaction(offsets, consumer.consumer_group_metadata())
        producer.flush()
        if verdict == "commit":
            producer.commit_transaction()
        else:
            producer.abort_transaction()
    consumer.close()


def new_consumer(address: str, group: str, settings: dict[str, str]) -> Consumer:
    return Consumer(
        {"bootstrap.servers": address, "group.id": group, "auto.offset.reset": "earliest"}
        | settings
    )


def poll(consumer: Consumer) -> Message | None:
    record = consumer.poll(0.1)
    if record is not None and record.error():
        raise KafkaException(record.error())
    return record


if __name__ == "__main__":
    commands.run(produce, consume, copy)
