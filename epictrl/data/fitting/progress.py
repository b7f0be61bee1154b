"""Show how far a long fit has come."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from epictrl.errors import InputError

Progress = Callable[[float], None]


@contextlib.contextmanager
def telling(progress: Progress | bool | None, words: str) -> Iterator[Progress]:
    """Yield a function of the share that is done. By default it draws a bar, in a terminal or a notebook only."""
    if progress is not None and not isinstance(progress, bool) and not callable(progress):
        raise InputError("progress must be true, false, or a function of the share that is done, such as print.")
    reached = 0.0

    def never_back(share: float) -> None:
        nonlocal reached
        show(reached := max(reached, share))

    with contextlib.nullcontext(progress) if callable(progress) else _bar(progress, words) as show:
        yield never_back
        never_back(1.0)


@contextlib.contextmanager
def _bar(wanted: bool | None, words: str) -> Iterator[Progress]:
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    shown = (console.is_jupyter or sys.stderr.isatty()) if wanted is None else wanted
    columns = ("{task.description}", progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn())
    with progress.Progress(*columns, console=console, transient=True, disable=not shown) as bar:
        task = bar.add_task(words, total=1.0)
        yield lambda share: bar.update(task, completed=share)
