"""Random values other than the Brownian increments. Each is a function of (seed, path, index, stream)."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.law import Array
from epictrl.model import Plant, checks
from epictrl.model.plant import Start, check_plant
from epictrl.native import run_driver
from epictrl.simulation import layout
from epictrl.simulation.outset import Outset

_EXAMPLE = "{'beta': scipy.stats.uniform(0.2, 0.2)}"


@runtime_checkable
class JointDistribution(Protocol):
    """Uncertain values that are drawn together, as from a `Fit`."""

    @property
    def uncertain_names(self) -> Any: ...

    def from_normals(self, z: Array, /) -> Mapping[str, Array]: ...


@runtime_checkable
class Estimates(JointDistribution, Protocol):
    """A `Fit`. The user did not name what it draws, so it gives way to any value that the user does state."""

    @property
    def box(self) -> dict[str, tuple[float, float]]: ...

    def overruled_by(self, plant: Plant) -> Collection[str]: ...

    def to_dict(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class FitDraws:
    """A fit's draws, less those of the `held` names. The rest are drawn just as they would be with none held."""

    fit: Estimates
    held: tuple[str, ...] = ()

    @property
    def uncertain_names(self) -> list[str]:
        return [name for name in self.fit.uncertain_names if name not in self.held]

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        return {name: ends for name, ends in self.fit.box.items() if name not in self.held}

    def to_dict(self) -> dict[str, Any]:
        return ({"held": list(self.held)} if self.held else {}) | self.fit.to_dict()


@dataclass(frozen=True)
class OutsetDraws:
    """An outset's draws, less those of the `held` names. Each path takes one whole draw, with its past."""

    outset: Outset
    held: tuple[str, ...] = ()

    @property
    def uncertain_names(self) -> list[str]:
        return [name for name in self.outset.present if name not in self.held]

    def chosen(self, seed: int, paths: int) -> layout.Integers:
        """The number of each path's draw."""
        from scipy.special import ndtr

        shares = ndtr(normals(seed, paths, 0, layout.OUTSET_STREAM))
        return np.minimum(shares * self.outset.size, self.outset.size - 1).astype(np.int64)

    def to_dict(self) -> dict[str, Any]:
        described = {"today": self.outset.date_as_data, "draws": self.outset.size, "digest": self.outset.digest}
        return described | ({"held": list(self.held)} if self.held else {})


class FitRanges(dict[str, tuple[float, float]]):
    """A fit's intervals as uniform ranges. The user did not name them, so they give way with no warning."""


Uncertain = Mapping[str, Any] | JointDistribution | FitDraws | Outset | OutsetDraws | None


def from_today(plant: Plant, x0: Start | None, uncertain: Uncertain) -> tuple[Plant, Uncertain]:
    """For an outset, the plant that begins today at `x0` or the draws' mean, and the draws that are left to make.

    Any other `uncertain` changes nothing, and neither does a second call.
    """
    if isinstance(uncertain, Outset):
        usual = uncertain.nominal(check_plant(plant))
        held = uncertain.stated_on(plant)
        plant = usual if x0 is None else usual.with_start(x0)
        if plant.x0 != usual.x0 or not set(held).isdisjoint(uncertain.plant.states):
            held += plant.states  # the entries of a start must add up
        return plant, holding(OutsetDraws(uncertain), held)
    if isinstance(uncertain, OutsetDraws):
        uncertain.outset.check_matches(plant)  # a sweep may have changed it
    return plant, uncertain


def settled(uncertain: Uncertain, plant: Plant) -> Uncertain:
    """`uncertain` for this plant: a fit does not draw what `with_params` or `with_start` has set to another value."""
    if isinstance(uncertain, Estimates):
        return holding(FitDraws(uncertain), uncertain.overruled_by(plant))
    return uncertain


def holding(uncertain: Uncertain, names: Collection[str]) -> Uncertain:
    """A settled `uncertain` that does not draw these names."""
    if isinstance(uncertain, OutsetDraws):
        return OutsetDraws(
            uncertain.outset, tuple(x for x in uncertain.outset.present if x in {*names, *uncertain.held})
        )
    if isinstance(uncertain, Mapping) and not set(names).isdisjoint(uncertain):
        kept = {name: source for name, source in uncertain.items() if name not in names}
        return (FitRanges(kept) if isinstance(uncertain, FitRanges) else kept) or None
    if isinstance(uncertain, JointDistribution) and (both := set(names) & set(uncertain.uncertain_names)):
        raise InputError(f"uncertain draws {min(both)} jointly with other values, so it cannot be set. Draw it alone.")
    if isinstance(uncertain, FitDraws):
        held = tuple(name for name in uncertain.fit.uncertain_names if name in names or name in uncertain.held)
        remaining = FitDraws(uncertain.fit, held)
        return remaining if remaining.uncertain_names else None
    return uncertain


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


def exponentials(seed: int, paths: int, stream: int) -> Array:
    """One for each path, with mean 1: the first of this stream. A kernel draws the later ones."""
    return (normals(seed, paths, 0, stream) ** 2 + normals(seed, paths, 1, stream) ** 2) / 2


def uncertain_names(uncertain: Uncertain, plant: Plant) -> list[str]:
    """The parameters and starting states that differ from path to path."""
    if uncertain is None:
        return []
    if isinstance(uncertain, OutsetDraws):
        return uncertain.uncertain_names
    if isinstance(uncertain, JointDistribution | FitDraws):
        names = list(uncertain.uncertain_names)
    else:
        names = list(checks.mapping(uncertain, "uncertain", _EXAMPLE))
    known = [*plant.params, *plant.states, *plant.stages]
    for name in names:
        if name not in known:
            raise unknown_name(name, known, "parameter or state", "uncertain")
    return names


def draw_unchecked(uncertain: Uncertain, plant: Plant, seed: int, paths: int) -> dict[str, Array]:
    """Each path's values. A name has a stream of its own, so its draws do not depend on what else is uncertain."""
    if uncertain is None:
        return {}
    if isinstance(uncertain, OutsetDraws):
        chosen = uncertain.chosen(seed, paths)
        return {name: uncertain.outset.present[name][chosen] for name in uncertain.uncertain_names}
    if isinstance(uncertain, FitDraws):
        whole = draw_unchecked(uncertain.fit, plant, seed, paths)
        return {name: whole[name] for name in uncertain.uncertain_names}
    places = {name: k for k, name in enumerate((*plant.params, *plant.states, *plant.stages))}
    names = uncertain_names(uncertain, plant)
    z = {name: normals(seed, paths, 0, layout.PARAMETER_STREAM + places[name]) for name in names}
    if isinstance(uncertain, JointDistribution):
        draws = uncertain.from_normals(np.column_stack(list(z.values())))
    else:
        sources = checks.mapping(uncertain, "uncertain", _EXAMPLE)
        draws = {name: _draw(name, source, z[name]) for name, source in sources.items()}
    return {name: np.asarray(values, float) for name, values in draws.items()}


def draw_uncertain(uncertain: Uncertain, plant: Plant, seed: int, paths: int) -> dict[str, Array]:
    """The same values, refused if a path cannot be run with them."""
    draws = draw_unchecked(uncertain, plant, seed, paths)
    for name, values in draws.items():
        if not np.isfinite(values).all():
            raise InputError(f"Some uncertain values of {name} are not finite. Check the distribution's arguments.")
        if name in (*plant.compartments, *plant.stages) and (values < 0).any():
            raise InputError(f"Some uncertain starts of {name} are negative. Use a distribution on positive values.")
    return draws


def check_uncertain(uncertain: Uncertain, plant: Plant, paths: int) -> None:
    """Refuse what cannot be drawn from."""
    if not uncertain_names(uncertain, plant):
        return
    if not isinstance(uncertain, Mapping):
        if isinstance(fit := uncertain.fit if isinstance(uncertain, FitDraws) else uncertain, Estimates):
            # A fit also prepares its draws at the first, so a study does that once and not on each worker.
            fit.from_normals(np.zeros((1, len(fit.uncertain_names))))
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


def overridden(uncertain: Uncertain, plant: Plant) -> list[str]:
    """Warnings of parameters that `with_params` has set to a value which their own draws can never take."""
    notes = []
    for name, value in plant.stated().items():
        if name in plant.params and isinstance(uncertain, Mapping) and name in uncertain:
            source = uncertain[name]
            if isinstance(source, tuple | list):
                low, high = checks.interval(source, f"the range of {name}")
            elif hasattr(source, "support"):
                low, high = source.support()
            else:
                continue
            if value < low or value > high:
                notes.append(
                    f"{name} is set to {value:g}, but uncertain draws it between {low:g} and {high:g} for each path, "
                    f"so only controllers see {value:g}. To simulate that value, take {name} out of uncertain."
                )
    return notes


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
