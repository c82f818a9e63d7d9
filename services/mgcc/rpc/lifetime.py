"""How a long-running command stops: on Ctrl-C, SIGTERM or SIGHUP, or when its parent is gone."""

import asyncio
import os
import signal
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from types import FrameType, TracebackType
from typing import Any, Self

_SIGNALS = tuple(getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name))


class Lifetime:
    """A block that the first stop signal ends in good order. Later signals cannot cut its clean-up short.

    With `stop_with_stdin`, the end of standard input is such a signal. A parent that holds the pipe
    thus takes its child along, even if it is killed. Until then, `on_line` gets each line, on another thread.
    """

    def __init__(
        self, *, stop_with_stdin: bool = False, on_line: Callable[[str], None] | None = None
    ) -> None:
        self.stopped_by: int | None = None
        self._stop_with_stdin = stop_with_stdin
        self._on_line = on_line
        self._task: asyncio.Task[None] | None = None
        self._interruptible = True

    def __enter__(self) -> Self:
        # Under nohup, SIGHUP stays ignored.
        handlers = {number: signal.getsignal(number) for number in _SIGNALS}
        self._previous = {
            number: handler
            for number, handler in handlers.items()
            if handler != signal.SIG_IGN or number in (signal.SIGINT, signal.SIGTERM)
        }
        for number in self._previous:
            signal.signal(number, self._on_signal)
        if self._stop_with_stdin:
            threading.Thread(target=_stop_at_end_of_stdin, args=[self._on_line], daemon=True).start()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> bool:
        if self.stopped_by is None:
            for number, handler in self._previous.items():
                signal.signal(number, handler)
        # Compiled code may hand on an interrupt as some other error.
        return self.stopped_by is not None or isinstance(error, KeyboardInterrupt)

    def check(self) -> None:
        """Stop now if a signal came. Compiled code can swallow the exception that it raised."""
        if self.stopped_by is not None:
            raise KeyboardInterrupt

    def run(self, work: Coroutine[Any, Any, None]) -> None:
        """Run a coroutine on a new event loop until it ends, or a signal cancels it."""
        self._interruptible = False
        asyncio.run(self._run(work))

    async def _run(self, work: Coroutine[Any, Any, None]) -> None:
        self._task = asyncio.create_task(work)
        if self.stopped_by is not None:
            self._task.cancel()
        with suppress(asyncio.CancelledError):
            while not self._task.done():
                # Python handles a signal only when the main thread wakes, and gRPC's threads may get it.
                await asyncio.wait([self._task], timeout=0.2)
            self._task.result()

    def _on_signal(self, number: int, _: FrameType | None) -> None:
        if self.stopped_by is not None:
            return
        self.stopped_by = number
        if self._interruptible:
            raise KeyboardInterrupt
        if self._task is not None and not self._task.done():
            self._task.get_loop().call_soon_threadsafe(self._task.cancel)


def _stop_at_end_of_stdin(on_line: Callable[[str], None] | None) -> None:
    # Not sys.stdin: a thread that waits in it holds a lock which the interpreter needs to exit.
    rest = b""
    with suppress(OSError, ValueError):
        while data := os.read(0, 4096):
            if on_line is not None:
                *lines, rest = (rest + data).split(b"\n")
                for line in lines:
                    on_line(line.decode())
    os.kill(os.getpid(), signal.SIGTERM)
