"""A policy as a table: each input's value by time, regime and state. It is a law that the kernel looks up."""

import base64
import functools
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.controllers.optimal.policy.backward import MOST_ENTRIES
from epictrl.controllers.optimal.policy.menu import Codes
from epictrl.errors import InputError, unknown_name
from epictrl.loop.law import Array, Law, Table, law_symbol
from epictrl.model import Plant, evaluate, symbol
from epictrl.model.functions import Above, Entry, Floor, Maximum, Place
from epictrl.model.regimes import REGIME
from epictrl.model.tabulated import Column

OFF_GRID = "off_grid"
"""The metric: the share of the time in which the policy is asked about a state beyond its grid."""

_SLACK = 0.05
"""A state is off the grid once it is this share of an axis past its end."""

_SLICE = law_symbol("slice")


@dataclass(frozen=True, eq=False)
class PolicyTable:
    """Attributes:
    times: From when each slice applies. The last one applies for ever.
    period: The time between decisions, or None if they are made all the time.
    axes: The nodes along each state.
    choices: The values that each input can be given.
    codes: Each input's choice, by slice, regime and axis.
    stepped: The inputs that take the value of the nearest node. The others are interpolated.
    """

    times: Array
    period: float | None
    axes: Mapping[str, Array]
    choices: Mapping[str, Array]
    codes: Mapping[str, Codes]
    stepped: Sequence[str] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.codes.values())).shape

    def law(self, plant: Plant) -> Law:
        """Its form depends only on the names, so a finer table needs no new kernel."""
        self._check_fits(plant)
        commands = self.commands()
        params, outside = self._strides, []
        for name, (least, most) in self._reach.items():
            low, high = law_symbol(f"least:{name}"), law_symbol(f"most:{name}")
            params |= {low: least, high: most}
            outside += [Above(low - symbol(name)), Above(symbol(name) - high)]
        off_grid = functools.reduce(Maximum, outside)
        shared: dict[str, Any] = {"params": params, "columns": self.columns, "tables": {_SLICE: self._slices}}
        if self.period is None:
            return Law(output=commands, averages={OFF_GRID: off_grid}, **shared)
        output, was_off = {name: law_symbol(f"command:{name}") for name in commands}, law_symbol(OFF_GRID)
        update = {output[name]: command for name, command in commands.items()} | {was_off: off_grid}
        held = dict.fromkeys(update, sp.S.Zero)
        return Law(output=output, held=held, update=update, period=self.period, averages={OFF_GRID: was_off}, **shared)

    @property
    def _reach(self) -> dict[str, tuple[float, float]]:
        slacks = {name: _SLACK * (nodes[-1] - nodes[0]) for name, nodes in self.axes.items()}
        return {name: (nodes[0] - slacks[name], nodes[-1] + slacks[name]) for name, nodes in self.axes.items()}

    def is_off_grid(self, state: Mapping[str, Array]) -> NDArray[np.bool_]:
        return np.any([(state[x] < least) | (state[x] > most) for x, (least, most) in self._reach.items()], axis=0)

    def commands(self) -> dict[str, sp.Expr]:
        """Each input, in the states, the regime and the number of the slice."""
        first = _SLICE * _stride(0)
        if self.shape[1] > 1:
            first += Floor(Place(law_symbol("regimes"), symbol(REGIME)) + sp.S.Half) * _stride(1)
        places = [(Place(law_symbol(f"axis:{x}"), symbol(x)), _stride(k)) for k, x in enumerate(self.axes, 2)]
        nearest = first + sp.Add(*(Floor(place + sp.S.Half) * stride for place, stride in places))
        corner = first + sp.Add(*(Floor(place) * stride for place, stride in places))
        return {
            name: Entry(_values(name), nearest) if name in self.stepped else _blend(_values(name), corner, places)
            for name in self.codes
        }

    @functools.cached_property
    def columns(self) -> dict[sp.Symbol, Column]:
        found = {law_symbol(f"axis:{name}"): Column(nodes) for name, nodes in self.axes.items()}
        found[law_symbol("regimes")] = Column(np.arange(self.shape[1]))
        return found | {_values(name): Column(self.choices[name][codes]) for name, codes in self.codes.items()}

    @property
    def _strides(self) -> dict[sp.Symbol, float]:
        return {_stride(k): float(math.prod(self.shape[k + 1 :])) for k in range(len(self.shape))}

    @property
    def _slices(self) -> Table:
        return Table(self.times, np.arange(len(self.times), dtype=float))

    def at(self, state: Mapping[str, Array], time: Array) -> dict[str, Array]:
        """What the law commands."""
        values = {symbol(name): value for name, value in state.items()} | {_SLICE: self._slices.at(time * (1 + 1e-12))}
        commands = self.commands()
        return dict(
            zip(commands, evaluate(commands.values(), {**self.columns, **self._strides, **values}), strict=True)
        )

    def thinned(self, gaps: Mapping[str, float]) -> "PolicyTable":
        """Without the nodes that lie within its gap of the last one kept, along each axis."""
        kept = {name: _spaced(nodes, gaps[name]) for name, nodes in self.axes.items()}
        chosen: tuple[Any, ...] = (..., *np.ix_(*kept.values()))
        axes = {name: nodes[kept[name]] for name, nodes in self.axes.items()}
        return replace(self, axes=axes, codes={name: codes[chosen] for name, codes in self.codes.items()})

    def __getstate__(self) -> dict[str, Any]:
        # Compressed, it is a small share of the arrays.
        return self.to_dict()

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        vars(self).update(vars(self.from_dict(state)))

    def _check_fits(self, plant: Plant) -> None:
        for name in self.codes:
            if name not in plant.inputs:
                raise unknown_name(name, plant.inputs, "input", "the policy")
        for name in self.axes:
            if name not in plant.states:
                raise unknown_name(name, plant.states, "state", "the policy")
        if self.shape[1] > 1 and (len(plant.regimes) if plant.regimes else 1) != self.shape[1]:
            raise InputError(f"The policy reads which of {self.shape[1]} regimes holds. Give the plant as many.")

    def to_dict(self) -> dict[str, Any]:
        """In types that JSON holds. The codes are compressed."""
        return {
            "times": self.times.tolist(),
            "period": self.period,
            "regimes": self.shape[1],
            "axes": [[name, nodes.tolist()] for name, nodes in self.axes.items()],
            "choices": {name: values.tolist() for name, values in self.choices.items()},
            "codes": dict(self._packed_codes),
            "stepped": list(self.stepped),
        }

    @functools.cached_property
    def _packed_codes(self) -> dict[str, str]:
        return {name: _packed(codes) for name, codes in self.codes.items()}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "PolicyTable":
        try:
            times, axes = _rising(data["times"]), {str(name): _rising(nodes) for name, nodes in data["axes"]}
            shape = (len(times), int(data["regimes"]), *map(len, axes.values()))
            choices = {name: _rising(values) for name, values in data["choices"].items()}
            codes = {name: _unpacked(data["codes"][name], shape) for name in choices}
            if not codes or not axes or any(each.max() >= len(choices[name]) for name, each in codes.items()):
                raise ValueError("a code stands for no value")
            period = None if data["period"] is None else float(data["period"])
            if times[0] != 0 or not (period is None or 0 < period < math.inf):
                raise ValueError("its clock is wrong")
            return cls(times, period, axes, choices, codes, tuple(map(str, data["stepped"])))
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError, zlib.error) as error:
            raise InputError(
                f"The policy's table is damaged ({error}). Make policies with OptimalFeedback.design(plant, cost)."
            ) from None


def _stride(dimension: int) -> sp.Symbol:
    return law_symbol(f"stride:{dimension}")


def _values(name: str) -> sp.Symbol:
    return law_symbol(f"values:{name}")


def _blend(column: sp.Symbol, corner: sp.Expr, places: Sequence[tuple[sp.Expr, sp.Symbol]]) -> sp.Expr:
    """Linear along each axis. At the end of one, the entry beyond it has no weight."""
    if not places:
        return Entry(column, corner)
    (place, stride), *others = places
    low, high = _blend(column, corner, others), _blend(column, corner + stride, others)
    return low + (place - Floor(place)) * (high - low)


def _spaced(nodes: Array, gap: float) -> list[int]:
    """Both ends are kept."""
    kept = [0]
    for k in range(1, len(nodes) - 1):
        if nodes[k] - nodes[kept[-1]] >= gap:
            kept.append(k)
    return [*kept, len(nodes) - 1]


def _rising(values: Any) -> Array:
    array = np.array(values, dtype=float)
    if array.ndim != 1 or not array.size or not np.isfinite(array).all() or (np.diff(array) <= 0).any():
        raise ValueError("a list of numbers does not rise")
    return array


def _packed(codes: Codes) -> str:
    return base64.b64encode(zlib.compress(codes.astype("<u2").tobytes(), 3)).decode()


def _unpacked(text: str, shape: tuple[int, ...]) -> Codes:
    if not 0 < math.prod(shape) <= MOST_ENTRIES:
        raise ValueError("its size is past the limit")
    stream = zlib.decompressobj()
    data = stream.decompress(base64.b64decode(text, validate=True), 2 * math.prod(shape) + 1)
    if not stream.eof:
        raise ValueError("its entries are cut short, or too many")
    return np.frombuffer(data, "<u2").reshape(shape)
