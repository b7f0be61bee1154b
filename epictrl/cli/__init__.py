"""The ``epictrl`` command.

Each subcommand is a module of this package with ``add_arguments(parser)`` and
``run(args) -> int``. Only the chosen one is imported, so that ``--help`` answers at once.
"""

from __future__ import annotations

import argparse
import errno
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from epictrl.cli.stopping import Stopper
from epictrl.errors import DesignError, EpictrlWarning, InputError, SimulationError
from epictrl.interrupts import heeding_interrupts
from epictrl.writing import FileInUseError

_COMMANDS = {
    "run": "simulate, certify and compare a study's controllers, and write its report",
    "new": "write a commented study to start from",
    "list": "show the plants and controllers, with their arguments",
    "analyse": "show the thresholds and equilibria of a study's plant",
    "certify": "prove what can be proved of a study's controllers",
    "verify": "check a saved certificate without a solver, or run a saved assurance again",
}
_MODULES = {"list": "listing"}  # a submodule named list would hide the builtin here
_FAILED, _MISTAKE = 1, 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    stopper = Stopper()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a legacy console must not choke on "β"
    try:
        if argv is None:
            stopper.take_over_ctrl_c()
        return _run(list(sys.argv[1:] if argv is None else argv), stopper)
    except KeyboardInterrupt as interrupt:
        return stopper.stop(interrupt)
    except InputError as error:
        return _complain(str(error), _MISTAKE)
    except (DesignError, SimulationError, ImportError) as error:
        return _complain(str(error), _FAILED)
    except BrokenPipeError:  # the reader, say `head`, has left
        return _FAILED
    except OSError as error:
        return _complain(_describe(error), _FAILED)


def _run(words: list[str], stopper: Stopper) -> int:
    args = _parser(words[0] if words else None).parse_args(words)
    stopper.advice = getattr(args, "advice_when_stopped", "")
    with warnings.catch_warnings(), heeding_interrupts():
        warnings.showwarning = _show_warning
        try:
            return int(args.command(args))
        finally:
            _flush()


def _flush() -> None:
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would fail again at exit
        raise


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="epictrl",
        description="Design, certify and compare feedback controllers for stochastic epidemics.",
        epilog="To begin: epictrl new study.toml, then epictrl run study.toml",
    )
    if chosen == "--version":
        from importlib.metadata import version

        parser.add_argument("--version", action="version", version=f"epictrl {version('epictrl')}")
    else:
        parser.add_argument("--version", action="store_true", help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        sentence = f"{summary[0].upper()}{summary[1:]}."
        subparser = commands.add_parser(name, help=summary, description=sentence)
        if name == chosen:
            module = importlib.import_module(f"{__name__}.{_MODULES.get(name, name)}")
            module.add_arguments(subparser)
            subparser.set_defaults(command=module.run)
    return parser


def _complain(message: str, status: int) -> int:
    print(f"epictrl: error: {message}", file=sys.stderr)
    return status


def _describe(error: OSError) -> str:
    where = f"{error.filename}: " if error.filename else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        cause = f"{where}the disk is full. Free some space, or write to another disk."
    elif error.errno == errno.EFBIG:
        cause = f"{where}the file is past this system's limit on size. Raise it (ulimit -f), or write to another disk."
    elif error.errno in (errno.EACCES, errno.EROFS) and not isinstance(error, FileInUseError):
        cause = f"{where}{error.strerror}. Choose a folder that you may write to."
    else:
        cause = f"{where}{error.strerror or error}."
    return " ".join([cause, *getattr(error, "__notes__", [])])


def _show_warning(message: Warning | str, category: type[Warning], *_where: object, **_options: object) -> None:
    kind = "" if issubclass(category, EpictrlWarning) else f"{category.__name__}: "
    print(f"epictrl: warning: {kind}{message}", file=sys.stderr)
