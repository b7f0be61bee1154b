"""Ctrl-C is never lost inside a library."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType

_open_blocks: list[list[KeyboardInterrupt]] = []


@contextlib.contextmanager
def heeding_interrupts() -> Iterator[Callable[[], None]]:
    """End with `KeyboardInterrupt` if one was raised inside, whatever became of it.

    A callback from native code swallows it, an import turns it into another error, and a solver takes it for a reason
    to give up. What such a block returns must not pass for a result. A long block calls the function that it is
    given now and then, to end sooner. Nested blocks also heed what was swallowed in those around them.
    """
    usual = signal.getsignal(signal.SIGINT)
    if not callable(usual) or threading.current_thread() is not threading.main_thread():
        yield lambda: None
        return
    raised: list[KeyboardInterrupt] = []
    around = list(_open_blocks)

    def heed() -> None:
        for interrupts in (raised, *around):
            if interrupts:
                raise interrupts[0] from None

    def note(number: int, frame: FrameType | None) -> None:
        try:
            usual(number, frame)
        except KeyboardInterrupt as interrupt:
            raised.append(interrupt)
            raise

    try:
        _open_blocks.append(raised)
        signal.signal(signal.SIGINT, note)
        heed()
        yield heed
    finally:
        _open_blocks[:] = around
        signal.signal(signal.SIGINT, usual)
        heed()
