"""``epictrl verify``: check saved certificates in exact arithmetic, with no solver."""

from __future__ import annotations

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="a certificate, as JSON")
    parser.epilog = (
        "The exit status is 0 if every file's evidence proves its claim (which may be a refutation), "
        "1 if one does not or claims nothing, and 2 if one cannot be read."
    )


def run(args: argparse.Namespace) -> int:
    from epictrl.controllers.loading import load_certificate

    status = 0
    for path, certificate in [(path, load_certificate(path)) for path in args.files]:
        if faults := certificate.faults():
            report = "\n".join(
                ["FAILED. The evidence does not prove what the file says:", *(f"  - {x}" for x in faults)]
            )
        elif certificate.status == "inconclusive":
            figures = "; its values hold" if certificate.values else ""
            report = f"claims nothing about this controller{figures}.\n{certificate.summary(published=False)}"
        else:
            what = "verified" if certificate.status == "certified" else "verified as a REFUTATION"
            what += " as necessary conditions only" * (certificate.kind == "necessary conditions")
            report = f"{what}, for {certificate.controller!r:.200}.\n{certificate.summary(published=False)}"
        if faults or certificate.status == "inconclusive":
            status = 1
        # The file may be anyone's, so its text must not steer the terminal.
        print("".join(c if c.isprintable() or c == "\n" else "?" for c in f"{path}: {report}\n"))
    return status
