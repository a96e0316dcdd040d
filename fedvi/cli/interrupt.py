"""Ctrl-C and SIGTERM: end the run after its current iteration if that is quick, else at once."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_GRACE_SECONDS = 2


@contextmanager
def handling_signals(handler: Callable[[], None]) -> Iterator[None]:
    # A signal that the parent chose to ignore, as nohup does, stays ignored.
    numbers = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    previous = [signal.signal(number, lambda *_: handler()) for number in numbers]
    try:
        yield
    finally:
        for number, old in zip(numbers, previous, strict=True):
            signal.signal(number, old)


def interrupt() -> None:
    """A handler that unwinds the stack, so that worker processes and files are cleaned up."""
    raise KeyboardInterrupt


@contextmanager
def polite_interrupts() -> Iterator[Callable[[], bool]]:
    """Yields a function that says whether to stop. Heeded too late, it is a KeyboardInterrupt."""
    asked = False
    again = threading.Timer(
        _GRACE_SECONDS, signal.pthread_kill, [threading.get_ident(), signal.SIGTERM]
    )

    def ask() -> None:
        nonlocal asked
        if asked:
            again.cancel()
            raise KeyboardInterrupt
        asked = True
        again.start()

    with handling_signals(ask):
        try:
            yield lambda: asked
        finally:
            again.cancel()
