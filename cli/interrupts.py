"""Makes Ctrl-C and a request to terminate end a command cleanly, at whatever moment they come."""

import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

_received: list[int] = []


@contextmanager
def interruptible() -> Iterator[None]:
    """Have either signal leave the block as a `KeyboardInterrupt`, which cleans up on its way.

    Blender's importers and exporters catch that, or turn it into an error of their own. So the
    signal is remembered too.
    """
    _received.clear()
    with ExitStack() as restore:
        for number in (signal.SIGINT, signal.SIGTERM):
            if (before := signal.getsignal(number)) != signal.SIG_IGN:
                with suppress(ValueError):  # Only the main thread gets signals.
                    signal.signal(number, _interrupt)
                    restore.callback(signal.signal, number, before or signal.SIG_DFL)
        try:
            yield
        finally:
            stop_if_interrupted()


def stop_if_interrupted() -> None:
    if _received:
        raise KeyboardInterrupt(_received[0])


def _interrupt(number: int, _frame: object) -> None:
    _received.append(number)
    stop_if_interrupted()
