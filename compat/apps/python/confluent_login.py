"""For compat/security: produces its input to a topic, and prints what it reads back.

The arguments are the topic, then librdkafka's settings as key=value.
"""

import os
import sys

from confluent_kafka import Consumer, KafkaError, Producer, TopicPartition


def give_up(error: KafkaError) -> None:
    """Leaves at once, since flush would go on trying after an exception."""
    print(error.str(), file=sys.stderr, flush=True)
    os._exit(1)


def main(topic: str, *pairs: str) -> None:
    settings = dict(pair.split("=", 1) for pair in pairs)
    producer = Producer({**settings, "error_cb": give_up})
    producer.produce(topic, partition=0, value=sys.stdin.buffer.read())
    producer.flush()
    consumer = Consumer({**settings, "group.id": topic, "fetch.wait.max.ms": 10})
    consumer.assign([TopicPartition(topic, 0, 0)])
    sys.stdout.buffer.write(consumer.consume()[0].value() or b"")
    consumer.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
