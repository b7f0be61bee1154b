"""Progress on standard error: a bar in a terminal, and a line now and then in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_LOG_SECONDS = 5.0


@contextlib.contextmanager
def show_progress() -> Iterator[Callable[[float, str], None]]:
    """Yield a function that takes the share that is done and what is being done."""
    from epictrl.studies.summary.wording import printable

    if not sys.stderr.isatty():
        last = time.monotonic()

        def log(share: float, text: str) -> None:
            nonlocal last
            if time.monotonic() - last >= _LOG_SECONDS or text.startswith("waiting"):
                last = time.monotonic()
                print(f"{share:4.0%} {printable(text)}", file=sys.stderr, flush=True)

        yield log
        return

    from rich import progress
    from rich.console import Console

    columns = (progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn())
    words = progress.TextColumn("{task.description}", markup=False)
    with progress.Progress(*columns, words, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("checking the study", total=1.0)
        # The clock of a bar stops when it is full, but the report is still to be written then.
        yield lambda share, text: bar.update(task, completed=min(share, 0.99), description=printable(text))
