"""The driver for kafka-python."""

import logging
from collections.abc import Iterable

from kafka import (
    ConsumerRebalanceListener,
    KafkaConsumer,
    KafkaProducer,
    OffsetAndMetadata,
    TopicPartition,
)
from kafka.coordinator.assignors.cooperative_sticky import CooperativeStickyAssignor

import commands


class RevocationPrinter(ConsumerRebalanceListener):
    def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        for partition in revoked:
            commands.say("revoked", partition.partition)

    def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        pass


def produce(address: str, topic: str, _option: str) -> None:
    producer = KafkaProducer(bootstrap_servers=address)
    sent = [producer.send(topic, key=key, value=value) for key, value in commands.input_records()]
    for result in sent:
        result.get()
    producer.close()


def consume(address: str, topic: str, option: str) -> None:
    options: dict[str, dict[str, object]] = {
        "default": {},
        "read-committed": {"isolation_level": "read_committed"},
        "cooperative": {"partition_assignment_strategy": [CooperativeStickyAssignor]},
    }
    stopped = commands.watch_for_sigterm()
    consumer = new_consumer(address, topic, options.get(option, {"group_instance_id": option}))
    consumer.subscribe([topic], listener=RevocationPrinter())
    while not stopped():
        for records in consumer.poll(timeout_ms=1000).values():
            for record in records:
                commands.say("record", record.partition, record.offset, record.key, record.value)
    consumer.close()


def copy(address: str, source: str, target: str, count: int, verdicts: list[str]) -> None:
    producer = KafkaProducer(bootstrap_servers=address, transactional_id=target)
    producer.init_transactions()
    consumer = new_consumer(address, source, {"enable_auto_commit": False})
    consumer.subscribe([source])
    partition = TopicPartition(source, 0)
    for verdict in verdicts:
        producer.begin_transaction()
        left = count
        while left:
            for record in consumer.poll(timeout_ms=1000, max_records=left).get(partition, []):
                producer.send(target, key=record.key, value=record.value)
                left -= 1
        offsets = {partition: OffsetAndMetadata(consumer.position(partition), "", -1)}
        producer.send_offsets_to_transaction(offsets, consumer.group_metadata())
        producer.flush()
        if verdict == "commit":
            producer.commit_transaction()
        else:
            producer.abort_transaction()
    consumer.close()
    producer.close()


def new_consumer(address: str, group: str, settings: dict[str, object]) -> KafkaConsumer:
    return KafkaConsumer(
        bootstrap_servers=address, group_id=group, auto_offset_reset="earliest", **settings
    )


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    commands.run(produce, consume, copy)
