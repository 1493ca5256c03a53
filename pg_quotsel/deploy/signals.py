"""Making sure that clean-up runs, and runs to its end, when a signal arrives."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import FrameType

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class Terminated(KeyboardInterrupt):
    """SIGTERM or SIGHUP, raised as Ctrl-C is so that `with` and `finally` blocks run."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number


@contextmanager
def termination_raises() -> Iterator[None]:
    """Raise `Terminated` for the signals that would end the process on the spot."""

    def terminate(number: int, frame: FrameType | None) -> None:
        raise Terminated(number)

    fatal = [number for number in STOP_SIGNALS if signal.getsignal(number) == signal.SIG_DFL]
    with _handled(fatal, terminate):
        yield


@contextmanager
def signals_deferred() -> Iterator[None]:
    """Hold back Ctrl-C and its kin until the block ends."""
    received: list[int] = []
    try:
        with _handled(STOP_SIGNALS, lambda number, frame: received.append(number)):
            yield
    finally:
        if received:
            signal.raise_signal(received[0])


@contextmanager
def _handled(
    numbers: Iterable[int], handler: Callable[[int, FrameType | None], None]
) -> Iterator[None]:
    # Python runs handlers in the main thread, and lets no other thread set them.
    if threading.current_thread() is not threading.main_thread():
        numbers = ()
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, original in previous.items():
            signal.signal(number, original)
