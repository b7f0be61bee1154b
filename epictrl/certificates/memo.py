"""Remember costly searches, so that a sweep over the period or the threshold pays for them once."""

import copy
import threading
from collections.abc import Callable, Hashable
from typing import Any

from epictrl.certificates.loop import Loop

_MOST_KEPT = 256
_found: dict[Hashable, Any] = {}
_lock = threading.Lock()


def remembered(loop: Loop, question: Hashable, search: Callable[[], Any]) -> Any:
    """The result of `search` for this loop. A failure (None) is not kept: it may have been the solver's."""
    key = (repr(loop.plant), tuple(loop.gain.flat), loop.setting, question)
    if (result := _found.get(key)) is None and (result := search()) is not None:
        with _lock:
            _found[key] = result
            if len(_found) > _MOST_KEPT:
                del _found[next(iter(_found))]
    return copy.deepcopy(result)


def forget() -> None:
    _found.clear()
