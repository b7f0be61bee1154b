"""``epictrl verify``: check saved certificates in exact arithmetic, with no solver, and run saved assurances again."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from epictrl.assurance.result import Assurance
    from epictrl.certificates.certificate import Certificate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="a certificate or an assurance, as JSON")
    parser.epilog = (
        "The exit status is 0 if every file's evidence proves its claim (which may be a refutation) or its paths give "
        "its result again (which may be 'failed'), 1 if one does not or claims nothing, and 2 if one cannot be read."
    )


def run(args: argparse.Namespace) -> int:
    from epictrl.certificates.certificate import Certificate
    from epictrl.controllers.loading import MAX_BYTES, saved_from_text
    from epictrl.files import read_text

    status = 0
    for path, saved in [(path, saved_from_text(read_text(path, limit=MAX_BYTES), str(path))) for path in args.files]:
        holds, report = _check(saved) if isinstance(saved, Certificate) else _run_again(saved)
        if not holds:
            status = 1
        # The file may be anyone's, so its text must not steer the terminal.
        print("".join(c if c.isprintable() or c == "\n" else "?" for c in f"{path}: {report}\n"))
    return status


def _check(certificate: Certificate) -> tuple[bool, str]:
    if faults := certificate.faults():
        return False, _listed("FAILED. The evidence does not prove what the file says:", faults)
    summary = certificate.summary(published=False)
    if certificate.status == "inconclusive":
        figures = "; its values hold" if certificate.values else ""
        return False, f"claims nothing about this controller{figures}.\n{summary}"
    what = "verified" if certificate.status == "certified" else "verified as a REFUTATION"
    what += " as necessary conditions only" * (certificate.kind == "necessary conditions")
    return True, f"{what}, for {certificate.controller!r:.200}.\n{summary}"


def _run_again(assurance: Assurance) -> tuple[bool, str]:
    if faults := assurance.faults():
        return False, _listed("FAILED. Its paths do not give what the file says:", faults)
    what = {"passed": "", "failed": " as an assurance that the loop FAILS", "undecided": ", but it decides nothing"}
    controller = assurance.question.controller
    loop = "no control" if controller is None else f"{controller!r:.200}"
    report = f"reproduced by simulation{what[assurance.status]}, for {loop}."
    if assurance.question.is_replayed:
        report += " The uncertain values were read from the file, not drawn again."
    return assurance.status != "undecided", f"{report}\n{assurance}"


def _listed(heading: str, faults: list[str]) -> str:
    return "\n".join([heading, *(f"  - {fault}" for fault in faults)])
