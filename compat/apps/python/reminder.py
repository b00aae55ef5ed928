"""Sets, moves or cancels a reminder: reminder.py BROKER NAME [TIME TEXT]."""

import sys
from datetime import datetime

from kafka import KafkaProducer

SCHEDULE_TOPIC = "__scheduled.reminders"


def remind(producer: KafkaProducer, name: bytes, at: datetime, text: bytes) -> None:
    """Sets a reminder, in place of any pending one of this name. `at` needs a zone."""
    headers = [("schedule-id", name), ("deliver-at", at.isoformat().encode())]
    # The key takes everything about one reminder to one partition.
    producer.send(SCHEDULE_TOPIC, key=name, value=text, headers=headers).get()


def cancel(producer: KafkaProducer, name: bytes) -> None:
    producer.send(SCHEDULE_TOPIC, key=name, headers=[("schedule-cancel", name)]).get()


if __name__ == "__main__":
    broker, name, *rest = sys.argv[1:]
    producer = KafkaProducer(bootstrap_servers=broker)
    if rest:
        remind(producer, name.encode(), datetime.fromisoformat(rest[0]), rest[1].encode())
    else:
        cancel(producer, name.encode())
    producer.close()
