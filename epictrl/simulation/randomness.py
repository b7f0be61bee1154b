"""Random values other than the Brownian increments. Each is a function of (seed, path, index, stream)."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np

from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.law import Array
from epictrl.model import Plant, checks
from epictrl.native import run_driver
from epictrl.simulation import layout


@runtime_checkable
class JointDistribution(Protocol):
    """Uncertain values that are drawn together, as from a `Fit`."""

    @property
    def uncertain_names(self) -> Any: ...

    def from_normals(self, z: Array, /) -> Mapping[str, Array]: ...


Uncertain = Mapping[str, Any] | JointDistribution | None


def signed_seed(seed: int) -> int:
    return seed - 2**64 if seed >= 2**63 else seed


def normals(seed: int, paths: int, index: int, stream: int) -> Array:
    """One standard normal for each path. In the Brownian stream, `index` is the base step."""
    padded = -(-paths // layout.LANES) * layout.LANES
    out = np.empty((4, padded))
    run_driver(
        "epictrl.simulation.drivers.draws", "draw", layout.Draw(out, padded, signed_seed(seed), index // 4, stream)
    )
    return out[index % 4, :paths]


def uncertain_names(uncertain: Uncertain, plant: Plant) -> list[str]:
    """The parameters and starting states that differ from path to path."""
    if uncertain is None:
        return []
    if isinstance(uncertain, JointDistribution):
        names = list(uncertain.uncertain_names)
    else:
        names = list(checks.mapping(uncertain, "uncertain", "{'beta': scipy.stats.uniform(0.2, 0.2)}"))
    known = [*plant.params, *plant.states]
    for name in names:
        if name not in known:
            raise unknown_name(name, known, "parameter or state", "uncertain")
    return names


def draw_unchecked(uncertain: Uncertain, plant: Plant, seed: int, paths: int) -> dict[str, Array]:
    """Each path's values. A name has a stream of its own, so its draws do not depend on what else is uncertain."""
    if uncertain is None:
        return {}
    places = {name: k for k, name in enumerate((*plant.params, *plant.states))}
    names = uncertain_names(uncertain, plant)
    z = {name: normals(seed, paths, 0, layout.PARAMETER_STREAM + places[name]) for name in names}
    if isinstance(uncertain, JointDistribution):
        draws = uncertain.from_normals(np.column_stack(list(z.values())))
    else:
        draws = {name: _draw(name, source, z[name]) for name, source in uncertain.items()}
    return {name: np.asarray(values, float) for name, values in draws.items()}


def draw_uncertain(uncertain: Uncertain, plant: Plant, seed: int, paths: int) -> dict[str, Array]:
    """The same values, refused if a path cannot be run with them."""
    draws = draw_unchecked(uncertain, plant, seed, paths)
    for name, values in draws.items():
        if not np.isfinite(values).all():
            raise InputError(f"Some uncertain values of {name} are not finite. Check the distribution's arguments.")
        if plant.compartmental and name in plant.states and (values < 0).any():
            raise InputError(f"Some uncertain starts of {name} are negative. Use a distribution on positive values.")
    return draws


def check_uncertain(uncertain: Uncertain, plant: Plant, paths: int) -> None:
    """Refuse what cannot be drawn from."""
    if not uncertain_names(uncertain, plant) or not isinstance(uncertain, Mapping):
        return
    for name, source in uncertain.items():
        if isinstance(source, np.ndarray) and source.shape == (paths,) and source.dtype.kind in "fiu":
            continue
        if isinstance(source, tuple | list) and len(source) == 2:
            checks.interval(source, f"the range of {name}")
        elif not hasattr(source, "ppf") and not hasattr(source, "icdf"):
            raise InputError(
                f"uncertain[{name!r}] must be a SciPy distribution, a range (low, high), or a NumPy array with one "
                f"value for each of the {paths} paths; not {shorten(source)}."
            )


def _draw(name: str, source: Any, z: Array) -> Array:
    if isinstance(source, np.ndarray):
        return source.astype(float)
    from scipy.special import ndtr

    if isinstance(source, tuple | list):
        low, high = checks.interval(source, f"the range of {name}")
        return low + (high - low) * ndtr(z)
    try:
        return np.asarray((getattr(source, "ppf", None) or source.icdf)(ndtr(z)), float).reshape(z.shape)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot draw {name} ({error}). Give a distribution of one value, with arguments.") from None
