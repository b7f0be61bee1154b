"""The form in which an assurance's file holds the draws of a nowcast."""

import base64
from typing import Any

import msgspec
import numpy as np

from epictrl.loop.law import Array
from epictrl.model import Plant
from epictrl.simulation.outset import Outset
from epictrl.simulation.randomness import OutsetDraws

_DOUBLE = "<f8"


class StoredOutset(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The fields of an `Outset`, and the names that are not drawn. An array is the Base64 of its little-endian
    doubles, a draw at a time."""

    plant: dict[str, Any]
    date: str | float
    times: list[float]
    held: tuple[str, ...]
    params: dict[str, str]
    paths: dict[str, str]

    @classmethod
    def of(cls, draws: OutsetDraws) -> "StoredOutset":
        outset = draws.outset
        params, paths = ({name: _packed(x) for name, x in each.items()} for each in (outset.params, outset.paths))
        return cls(outset.plant.to_dict(), outset.date, outset.times.tolist(), draws.held, params, paths)

    def draws(self, plant: Plant) -> OutsetDraws:
        """For runs of this plant. Raises `ValueError` where the parts do not fit together."""
        times = np.array(self.times)
        if not len(times) or (np.diff(times) <= 0).any():
            raise ValueError("the nowcast's times do not increase")
        params = {name: _unpacked(text) for name, text in self.params.items()}
        paths = {name: _unpacked(text).reshape(-1, len(times)) for name, text in self.paths.items()}
        outset = Outset(Plant(**self.plant), times, paths, params, self.date)
        if not outset.size or {len(each) for each in (*params.values(), *paths.values())} != {outset.size}:
            raise ValueError("the nowcast's arrays differ in their number of draws")
        outset.check_matches(plant)
        return OutsetDraws(outset, self.held)


def _packed(values: Array) -> str:
    return base64.b64encode(np.asarray(values, _DOUBLE).tobytes()).decode()


def _unpacked(text: str) -> Array:
    values = np.frombuffer(base64.b64decode(text, validate=True), _DOUBLE).astype(float)
    if not np.isfinite(values).all():
        raise ValueError("some of the nowcast's draws are not finite")
    return values
