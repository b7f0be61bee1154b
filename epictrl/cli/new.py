"""`epictrl new [FILE]`: write a commented study to start from."""

import argparse
import os
import shlex
from importlib import resources
from pathlib import Path

from epictrl.errors import InputError
from epictrl.writing import make_folder, write_atomically


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="?", default="study.toml", help="the file, or a folder for it (default: study.toml)"
    )


def run(args: argparse.Namespace) -> int:
    path = Path(args.file)
    if path.is_dir() or args.file.endswith(("/", os.sep)):
        path /= "study.toml"
    if os.path.lexists(path):
        raise InputError(f"{path} exists already, and is left as it is. Give another name: epictrl new FILE")
    make_folder(path.parent)
    write_atomically(path, resources.files(__package__).joinpath("starter.toml").read_bytes())
    print(f"Wrote {path}. Edit it, or run it as it is: epictrl run {shlex.quote(str(path))}")
    return 0
