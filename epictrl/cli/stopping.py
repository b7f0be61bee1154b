"""Ctrl-C ends the command within a moment, whatever it is doing.

Python raises `KeyboardInterrupt` only between its own instructions, so a compiler or a solver can hold it back for
long, and a library's callback can swallow it. A thread therefore hears of the signal too, and ends the process if it
has not ended by itself. Every file is written in one step, so that damages nothing.
"""

import io
import os
import signal
import socket
import sys
import threading
import time
from types import FrameType
from typing import NoReturn

INTERRUPTED = 130
_GRACE_SECONDS = 0.5
_CLEAR_BAR_AND_SHOW_CURSOR = "\r\x1b[2K\x1b[?25h"


class Stopper:
    """`advice` follows the word "Interrupted" where the interrupt brings no note of its own."""

    def __init__(self) -> None:
        self.advice = ""
        self._asked = self._in_charge = False
        self._ending = threading.Lock()

    def take_over_ctrl_c(self) -> None:
        """For the rest of the process, so only where the command is all that the process does."""
        if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            return  # a background job is meant to ignore it
        self._in_charge = True
        self._heard, self._told = socket.socketpair()
        self._told.setblocking(False)
        signal.set_wakeup_fd(self._told.fileno(), warn_on_full_buffer=False)
        signal.signal(signal.SIGINT, self._interrupt_once)
        threading.Thread(target=self._watch, daemon=True).start()

    def stop(self, interrupt: KeyboardInterrupt) -> int:
        """Say so, now that the command has cleared up."""
        notes = getattr(interrupt, "__notes__", [self.advice])
        if self._in_charge:
            self._end(notes)  # Python's own shutdown takes longer than all the rest
        print(_message(notes), end="", file=sys.stderr)
        return INTERRUPTED

    def _interrupt_once(self, number: int, frame: FrameType | None) -> None:
        """A second Ctrl-C would only break into the clearing up after the first."""
        if not self._asked:
            self._asked = True
            sys.stderr = io.StringIO()  # whichever library it breaks into would complain
            if logging := sys.modules.get("logging"):
                logging.disable()
            raise KeyboardInterrupt

    def _watch(self) -> None:
        while self._heard.recv(1)[0] != signal.SIGINT:
            pass
        time.sleep(_GRACE_SECONDS)
        self._end([self.advice])

    def _end(self, notes: list[str]) -> NoReturn:
        self._ending.acquire()
        try:
            if multiprocessing := sys.modules.get("multiprocessing"):
                for worker in multiprocessing.active_children():
                    worker.kill()
            os.write(2, os.fsencode(_CLEAR_BAR_AND_SHOW_CURSOR * os.isatty(2) + _message(notes)))
        finally:
            os._exit(INTERRUPTED)


def _message(notes: list[str]) -> str:
    return " ".join(["Interrupted.", *notes]).strip() + "\n"
