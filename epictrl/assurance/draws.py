"""The seeds and the uncertain values of an assurance's paths, and the form in which a file holds them."""

import hashlib
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from epictrl.errors import InputError, shorten
from epictrl.loop.law import Array
from epictrl.simulation.randomness import OutsetDraws


def own_seed(*purpose: str | int) -> int:
    """A seed for this purpose alone. It is one of 2^64, so no run with a seed that a person chose shares its noise."""
    return int.from_bytes(hashlib.sha256(repr(("epictrl", *purpose)).encode()).digest()[:8])


class Replay(dict[str, Array]):
    """The values of each path in turn, which a file holds in place of a source that is not data, such as a fit."""


def listed_values(uncertain: object) -> dict[str, Array]:
    """The entries of `uncertain` that list values, which `simulate` would give to its paths one by one."""
    entries = uncertain.items() if isinstance(uncertain, Mapping) else ()
    return {name: source for name, source in entries if isinstance(source, np.ndarray)}


def for_batch(uncertain: Any, seed: int, done: int, size: int) -> Any:
    """`uncertain` for `size` more paths. Listed values are drawn from with replacement, and row by row."""
    if not (listed := listed_values(uncertain)):
        return uncertain
    length = min(map(len, listed.values()))
    if not isinstance(uncertain, Replay):
        rows = np.random.default_rng(seed).integers(length, size=size)
    elif done + size <= length:
        rows = np.arange(done, done + size)
    else:
        raise InputError(f"it needs more than the {length:,} draws that were saved with it")
    return {**uncertain, **{name: values[rows] for name, values in listed.items()}}


class Source(msgspec.Struct, frozen=True, forbid_unknown_fields=True, tag_field="kind"):
    """Where the values of one uncertain name come from."""


class Range(Source, frozen=True, tag="range"):
    low: float
    high: float


class Values(Source, frozen=True, tag="values"):
    values: list[float]


class Distribution(Source, frozen=True, tag="distribution"):
    name: str
    args: list[float]
    keywords: dict[str, float]


Sources = dict[str, Range | Values | Distribution]


def described(uncertain: object) -> Sources | None:
    """`uncertain` as data; None if some of it is not. A nowcast has a place of its own in the file."""
    if not isinstance(uncertain, Mapping):
        return {} if uncertain is None or isinstance(uncertain, OutsetDraws) else None
    sources: Sources = {}
    for name, source in uncertain.items():
        if isinstance(source, np.ndarray):
            sources[name] = Values(source.astype(float).tolist())
        elif isinstance(source, tuple | list):
            sources[name] = Range(*map(float, source))
        elif _is_named_by_scipy(source):
            keywords = {key: float(value) for key, value in source.kwds.items()}
            sources[name] = Distribution(source.dist.name, list(map(float, source.args)), keywords)
        else:
            return None
    return sources


def rebuilt(source: Range | Values | Distribution) -> object:
    if isinstance(source, Range):
        return source.low, source.high
    if isinstance(source, Values):
        return np.array(source.values, float)
    if (family := _family(source.name)) is None:
        raise InputError(f"SciPy has no distribution named {shorten(source.name)}.")
    return family(*source.args, **source.keywords)


def _is_named_by_scipy(source: Any) -> bool:
    if not hasattr(source, "dist") or type(source.dist) is not type(_family(str(source.dist.name))):
        return False
    return all(np.ndim(each) == 0 for each in (*source.args, *source.kwds.values()))


def _family(name: str) -> Any:
    from scipy import stats

    found = vars(stats).get(name)
    return found if isinstance(found, stats.rv_continuous | stats.rv_discrete) else None
