"""``epictrl certify``: prove what can be proved of a study's controllers, without simulating them."""

from __future__ import annotations

import argparse
import os
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

from epictrl.errors import DesignError, InputError, unknown_name
from epictrl.writing import make_folder

if TYPE_CHECKING:
    from epictrl.certificates.certificate import Certificate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, help="the study file; its sweep is not used")
    parser.add_argument("--controller", action="append", metavar="NAME", help="only this one; may be repeated")
    parser.add_argument("--out", type=Path, metavar="DIR", help="save each certificate in this folder")
    parser.add_argument("--stress", action="store_true", help="also simulate each claim, to try to break it")
    parser.add_argument(
        "--require", action="store_true", help="exit with status 1 unless all are certified for the start"
    )


def run(args: argparse.Namespace) -> int:
    from epictrl.certificates.stress import has_envelope
    from epictrl.studies import Design, load_study
    from epictrl.studies.execution.proofs import proves_stability
    from epictrl.studies.spec.arguments import located
    from epictrl.studies.spec.scenario import section

    study = load_study(args.study)
    controlled = [name for name, strategy in study.scenario.strategies.items() if strategy is not None]
    for name in args.controller or ():
        if name not in controlled:
            raise unknown_name(name, controlled, "controller", str(args.study))
    if not controlled:
        raise InputError(f"{args.study}: there is no controller to certify. Add one under [controllers.NAME].")
    names = list(dict.fromkeys(args.controller or controlled))
    for name in names:
        if isinstance(design := study.scenario.strategies[name], Design):
            with located(f"{args.study}: {section(name)}"):
                design.check(study.plant, study.scenario.simulation)
    if args.out is not None:
        make_folder(args.out)
    failed = False
    for name in names:
        try:
            certificate = study.certify(name)
        except DesignError as error:
            print(f"{name}: not designed. {error}\n")
            failed = True
            continue
        if certificate is None:
            continue
        print(f"{name}: {textwrap.shorten(repr(certificate.controller), 100)}\n{certificate}", flush=True)
        failed |= args.require and not proves_stability(certificate)
        holds_set_point = certificate.kind == "set point" and certificate.status == "certified" and certificate.plant.x0
        if args.stress and (has_envelope(certificate.facts) or holds_set_point):
            test = certificate.stress_test()
            print(repr(test).strip("<>"))
            failed |= not test.passed
        if args.out is not None:
            print(_save(certificate, args.out, name))
        print()
    return int(failed)


def _save(certificate: Certificate, folder: Path, name: str) -> str:
    """Save it under a name that holds nothing else, since an earlier certificate may be the only copy."""
    from epictrl.studies.report.export import file_stem

    content, passed = certificate.to_json().encode(), []

    def is_free(stem: str) -> bool:
        path = folder / f"{stem}.json"
        passed.append(path)
        if not os.path.lexists(path):
            return True
        return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content

    path = folder / f"{file_stem(name, is_free)}.json"
    if not path.exists():
        certificate.save(path)
    return f"Saved {path}" + f", since {passed[0].name} holds something else, which is kept" * (len(passed) > 1)
