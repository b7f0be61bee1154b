"""What counts as a name, and the symbol that stands for it."""

import functools
import re

import sympy as sp

from epictrl.errors import InputError, shorten

NAME = r"[^\W\d]\w*(?:\[\d+(?:,\d+)*\])*"
KEYWORDS = frozenset({"and", "or", "not", "if", "else"})
MAX_NAME_LENGTH = 100

_NOISE = re.compile(r"dW\d*(?:\[\d+(?:,\d+)*\])*")


@functools.cache
def symbol(name: str) -> sp.Symbol:
    """The one symbol for a state, input, parameter or noise of this name."""
    return sp.Symbol(name, real=True)


TIME = symbol("t")


def is_noise(name: str) -> bool:
    return _NOISE.fullmatch(name) is not None


def check_name(name: str, kind: str) -> str:
    """Return `name` if expressions can refer to it."""
    if len(name) > MAX_NAME_LENGTH or not re.fullmatch(NAME, name):
        raise InputError(
            f"{shorten(name)} cannot name a {kind}. Use up to {MAX_NAME_LENGTH} letters, digits and underscores, "
            "beginning with a letter, and perhaps an index as in I[0]."
        )
    if name == "t" or name in KEYWORDS or is_noise(name):
        meaning = "time" if name == "t" else "a keyword" if name in KEYWORDS else "a white noise"
        raise InputError(f"{name!r} is {meaning}, so it cannot name a {kind}. Choose another name.")
    return name
