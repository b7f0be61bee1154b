"""Remember costly searches, so that a sweep over the period or the threshold pays for them once."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from epictrl.certificates.check.enclosure import Enclosure

Result = TypeVar("Result")

_MOST_KEPT = 256
_found: dict[Hashable, Any] = {}
_lock = threading.Lock()


def remembered(enclosure: Enclosure, question: Hashable, search: Callable[[], Result | None]) -> Result | None:
    """The result of `search` for any loop with this enclosure. A failure is not kept: it may have been the solver's."""
    matrices = [enclosure.feedback.measure, *(each for vertex in enclosure.vertices for each in vertex)]
    key = (tuple((each.shape, *each.flat) for each in matrices), tuple(enclosure.pushes), question)
    if (result := _found.get(key)) is None and (result := search()) is not None:
        with _lock:
            _found[key] = result
            if len(_found) > _MOST_KEPT:
                del _found[next(iter(_found))]
    return result


def forget() -> None:
    _found.clear()
