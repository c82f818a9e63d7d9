"""Signal handling around Ray. Python allows it on the main thread only; elsewhere these do nothing."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def sigterm_unwinds() -> Iterator[None]:
    """Make SIGTERM run `finally` blocks, unless the caller handles it already."""
    if not _on_main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def stop_signals_deferred() -> Iterator[None]:
    """Deliver Ctrl-C or SIGTERM only once the block has ended."""
    numbers = (signal.SIGINT, signal.SIGTERM) if _on_main_thread() else ()
    handlers = {number: signal.getsignal(number) for number in numbers}
    arrived: list[int] = []
    for number in numbers:
        signal.signal(number, lambda caught, _frame: arrived.append(caught))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if arrived:
            signal.raise_signal(arrived[0])
