"""``epictrl certify``: prove what can be proved of a study's controllers, without simulating them."""

from __future__ import annotations

import argparse
import textwrap
from pathlib import Path

from epictrl.errors import DesignError, InputError, unknown_name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, help="the study file; its sweep is not used")
    parser.add_argument("--controller", action="append", metavar="NAME", help="only this one; may be repeated")
    parser.add_argument("--out", type=Path, metavar="DIR", help="save each certificate in this folder")
    parser.add_argument("--stress", action="store_true", help="also simulate each envelope from adverse starts")
    parser.add_argument("--require", action="store_true", help="exit with status 1 unless all are certified stable")


def run(args: argparse.Namespace) -> int:
    from epictrl.certificates.stress import has_envelope
    from epictrl.studies import load_study
    from epictrl.studies.proofs import NECESSARY_CONDITIONS, proves_stability, subject

    study = load_study(args.study)
    controlled = [name for name, strategy in study.scenario.strategies.items() if strategy is not None]
    for name in args.controller or ():
        if name not in controlled:
            raise unknown_name(name, controlled, "controller", str(args.study))
    if not controlled:
        raise InputError(f"{args.study}: there is no controller to certify. Add one under [controllers.NAME].")
    if args.out is not None:
        args.out.mkdir(parents=True, exist_ok=True)
    failed = False
    taken: set[Path] = set()
    for name in dict.fromkeys(args.controller or controlled):
        try:
            certificate = study.certify(name)
        except DesignError as error:
            print(f"{name}: not designed. {error}\n")
            failed = True
            continue
        if certificate is None:
            continue
        print(f"{name}: {textwrap.shorten(repr(certificate.controller), 100)}\n{certificate}", flush=True)
        if subject(certificate) == NECESSARY_CONDITIONS:
            print("These are necessary conditions only, and no proof of stability or extinction.")
        failed |= args.require and not proves_stability(certificate)
        if args.stress and has_envelope(certificate):
            test = certificate.stress_test()
            print(repr(test).strip("<>"))
            failed |= not test.passed
        if args.out is not None:
            print(f"Saved {certificate.save(_free_path(args.out, name, taken))}")
        print()
    return int(failed)


def _free_path(folder: Path, name: str, taken: set[Path]) -> Path:
    """A path that holds nothing, or a certificate of an earlier run."""
    from epictrl.controllers.loading import load_certificate
    from epictrl.reporting.export import file_stem

    def is_free(stem: str) -> bool:
        path = folder / f"{stem}.json"
        try:
            return path not in taken and (not path.exists() or bool(load_certificate(path)))
        except InputError:
            return False

    path = folder / f"{file_stem(name, is_free)}.json"
    taken.add(path)
    return path
