"""What the two Python drivers share: the commands of compat/apps/doc.go."""

import signal
import sys
from collections.abc import Callable, Iterator

Produce = Callable[[str, str, str], None]
Consume = Callable[[str, str, str], None]
Copy = Callable[[str, str, str, int, list[str]], None]


def run(produce: Produce, consume: Consume, copy: Copy) -> None:
    """Calls the function that the command line names."""
    match sys.argv[1:]:
        case ["produce", address, topic, option]:
            produce(address, topic, option)
        case ["consume", address, topic, option]:
            consume(address, topic, option)
        case ["copy", address, source, target, count, *verdicts]:
            copy(address, source, target, int(count), verdicts)
        case unknown:
            sys.exit(f"unknown command {unknown}")


def input_records() -> Iterator[tuple[bytes, bytes]]:
    """Yields the key and the value of each line of the input."""
    for line in sys.stdin.buffer:
        key, value = line.rstrip(b"\n").split(b" ", 1)
        yield key, value


def watch_for_sigterm() -> Callable[[], bool]:
    """Returns a function that says whether SIGTERM has come."""
    signals: list[int] = []
    signal.signal(signal.SIGTERM, lambda number, _: signals.append(number))
    return lambda: bool(signals)


def say(*words: bytes | str | int | None) -> None:
    """Prints a line in one write, so that no other thread's log can split it."""
    line = b" ".join(word if isinstance(word, bytes) else str(word).encode() for word in words)
    sys.stdout.buffer.write(line + b"\n")
    sys.stdout.buffer.flush()
