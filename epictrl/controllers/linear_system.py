"""A linear system from python-control as a compiled controller.

With y the measured expressions, and e = y or, given a reference, e = reference - y:

    continuous:  dz/dt = A z + B e,            u = offset + C z + D e
    discrete:    z[k+1] = A z[k] + B e(k dt),  u = offset + C z[k] + D e(k dt), held until the next sample
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from epictrl.controllers.base import Controller
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.law import Array, Law, law_symbol
from epictrl.model import Plant, checks, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.functions import Maximum, Minimum

MAX_ORDER = 100

Numbers = float | Sequence[float] | Array


@dataclass(frozen=True, eq=False, repr=False)
class LinearSystem(Controller):
    """A PI law, a filter, an observer with its feedback: any proper linear system between outputs and inputs.

    There is no hidden minus. For the textbook loop u = K(s) (r - y), give `reference`.

    Args:
        system: A python-control `StateSpace` or `TransferFunction`, or a mapping with A, B, C, D or with num, den,
            and dt if it is discrete.
        measure: One expression of the plant for each input of the system, such as "I - 0.05". An input's name stands
            for its applied value, within its bounds, as an observer needs it. Default: the system's input labels
            if they are names in the plant; else the total infected for one input, or all the states.
        drive: The plant's input for each output of the system. Default: the system's output labels if they are
            inputs of the plant, else all the inputs in order.
        reference: If given, the system receives reference - measure.
        offset: Added to the system's outputs: the inputs at the operating point.
        start: The system's state at t = 0.
        period: Samples a continuous system, discretised with a zero-order hold; or is the step of one with dt=True.
    """

    system: Any
    measure: str | Sequence[str] | None = None
    drive: str | Sequence[str] | None = None
    reference: Numbers | None = None
    offset: Numbers = 0.0
    start: Numbers = 0.0
    period: float | None = None

    def __post_init__(self) -> None:
        period = None if self.period is None else checks.positive(self.period, "period")
        system = _read_system(self.system, period)
        outputs, inputs = np.shape(system["D"])
        measure, drive = checks.texts(self.measure, "measure"), checks.texts(self.drive, "drive")
        for what, names, size, side in (("measure", measure, inputs, "input"), ("drive", drive, outputs, "output")):
            if names and len(names) != size:
                raise InputError(f"{what} has {len(names)} entries, but the system has {size} {side}(s). Match them.")
        if len(set(drive)) < len(drive):
            raise InputError(f"drive names an input twice: {shorten(drive)}. Give each output its own input.")
        self._set(
            system=system,
            measure=measure or None,
            drive=drive or None,
            reference=None if self.reference is None else _numbers(self.reference, inputs, "reference"),
            offset=_numbers(self.offset, outputs, "offset"),
            start=_numbers(self.start, len(system["A"]), "start"),
            period=period,
        )

    def law(self, plant: Plant) -> Law:
        a, b, c, d = self._matrices()
        drive, errors = self._driven(plant, len(d)), self._measured(plant, d.shape[1])
        params: dict[sp.Symbol, float] = {}

        def number(name: str, value: float) -> sp.Symbol:
            params[law_symbol(name)] = float(value)
            return law_symbol(name)

        def vector(name: str, values: Any, size: int) -> list[sp.Symbol]:
            return [number(f"{name}[{i}]", value) for i, value in enumerate(np.broadcast_to(values, size))]

        def product(name: str, matrix: Array, column: Sequence[sp.Expr]) -> list[sp.Expr]:
            return [
                sp.Add(*(number(f"{name}[{i},{j}]", row[j]) * column[j] for j in np.flatnonzero(row).tolist()))
                for i, row in enumerate(matrix)
            ]

        if self.reference is not None:
            errors = [r - y for r, y in zip(vector("reference", self.reference, len(errors)), errors, strict=True)]
        state = [law_symbol(f"z[{i}]") for i in range(len(a))]
        start = vector("start", self.start, len(a))
        readout = product("CD", np.hstack([c, d]), [*state, *errors])
        commands = {u: u0 + y for u, u0, y in zip(drive, vector("offset", self.offset, len(d)), readout, strict=True)}
        applied = {symbol(name) for name in plant.inputs}
        if applied.intersection(symbols_in(commands.values())):
            raise InputError("measure feeds an input straight back to itself. Make that column of D zero.")
        change = product("AB", np.hstack([a, b]), [*state, *errors])

        period = self.system["dt"] or self.period
        if period is None:
            integrators = dict(zip(state, zip(start, change, strict=True), strict=True))
            signals = {f"controller[{i}]": z for i, z in enumerate(state)}
            return Law(output=commands, params=params, integrators=integrators, signals=signals)

        # At a sample the plant's input still has its old value, but the step ahead is driven by the new one.
        ahead = dict.fromkeys(applied.intersection(symbols_in(change)), sp.S.Zero)
        for each in ahead:
            ahead[each] = commands.get(each.name, sp.S.Zero)
            for side, limit, end in zip(("low", "high"), (Maximum, Minimum), plant.bounds[each.name], strict=True):
                if np.isfinite(end):
                    ahead[each] = limit(ahead[each], number(f"{side}:{each.name}", end))
        output = {name: law_symbol(f"command:{name}") for name in drive}
        return Law(
            output=output,
            params=params,
            held=dict(zip(state, start, strict=True)) | dict.fromkeys(output.values(), sp.S.Zero),
            update={z: step.xreplace(ahead) for z, step in zip(state, change, strict=True)}
            | {output[name]: command for name, command in commands.items()},
            period=period,
            signals={f"controller[{i}]": z for i, z in enumerate(state)},
        )

    def _matrices(self) -> tuple[Array, Array, Array, Array]:
        a, b, c, d = _shaped(*(np.array(self.system[name], dtype=float) for name in "ABCD"))
        if self.period is not None and not self.system["dt"] and len(a):
            from scipy.signal import cont2discrete

            a, b, *_ = cont2discrete((a, b, c, d), self.period, "zoh")
        return a, b, c, d

    def _driven(self, plant: Plant, size: int) -> Sequence[str]:
        labels = self.system.get("outputs", ())
        drive = checks.texts(self.drive, "drive") or (labels if labels and set(labels) <= set(plant.inputs) else ())
        for name in drive:
            if name not in plant.inputs:
                raise unknown_name(name, plant.inputs, "input", "drive")
        if not drive and size != len(plant.inputs):
            raise InputError(
                f"The system has {size} output(s) and the plant has the inputs {list(plant.inputs)}. "
                "Say which it sets, with LinearSystem(system, drive=[...])."
            )
        return drive or plant.inputs

    def _measured(self, plant: Plant, size: int) -> list[sp.Expr]:
        texts, labels = checks.texts(self.measure, "measure"), self.system.get("inputs", ())
        if not texts and labels and set(labels) <= {*plant.states, *plant.inputs, *plant.definitions}:
            texts = labels
        if texts:
            return [plant.parse(text, "measure") for text in texts]
        if size == 1 and plant.infected:
            return [sp.Add(*map(symbol, plant.infected))]
        if size != len(plant.states):
            raise InputError(
                f"The system has {size} input(s) and the plant has the states {list(plant.states)}. "
                "Say what it reads, with LinearSystem(system, measure=[...])."
            )
        return [symbol(name) for name in plant.states]


def _numbers(value: Any, size: int, what: str) -> float | list[float]:
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return checks.finite(value, what)
    if len(value) != size:
        raise InputError(f"{what} must be one number or a list of {size}, not {shorten(value)}.")
    return [checks.finite(entry, f"An entry of {what}") for entry in value]


def _read_system(system: Any, period: float | None) -> dict[str, Any]:
    """A, B, C, D, dt (0 if continuous), and the signal names that the user chose."""
    given = dict(system) if isinstance(system, Mapping) else _from_control(system)
    for key in given:
        if key not in (keys := ("A", "B", "C", "D", "num", "den", "dt", "inputs", "outputs")):
            raise unknown_name(key, keys, "key", "system")
    if {"num", "den"} <= given.keys() and not given.keys() & set("ABCD"):
        a, b, c, d = _realise([[given["num"]]], [[given["den"]]])
    elif set("ABCD") <= given.keys() and not given.keys() & {"num", "den"}:
        a, b, c, d = _shaped(*(_array(given[name], name) for name in "ABCD"))
    else:
        raise InputError(f"system needs either A, B, C and D, or num and den, but has {list(given)}.")
    if len(a) and "dt" in given and given["dt"] is None:
        raise InputError(
            "The system has states and dt=None, so it could be continuous or discrete. Make it with dt=0 if it is "
            "continuous, or with its step, as in dt=7."
        )
    step = given.get("dt") or 0.0
    if step is True:
        if period is None:
            raise InputError("The system is discrete but its step is not set (dt=True). Give period=.")
        step = 0.0 + period
    if checks.non_negative(step, "dt") and period not in (None, step):
        raise InputError(f"The system was made for the step {step:g}, not for period={period:g}. Leave period out.")
    labels = {side: checks.texts(given[side], side) for side in ("inputs", "outputs") if given.get(side)}
    if any(len(names) != d.shape[side == "inputs"] for side, names in labels.items()):
        raise InputError("system must have one name in inputs for each column of D, and in outputs for each row.")
    return {"A": a.tolist(), "B": b.tolist(), "C": c.tolist(), "D": d.tolist(), "dt": float(step), **labels}


def _from_control(system: Any) -> dict[str, Any]:
    import control

    if isinstance(system, control.TransferFunction):
        matrices = _realise(system.num, system.den)
    elif isinstance(system, control.StateSpace):
        matrices = (system.A, system.B, system.C, system.D)
    else:
        raise InputError(
            f"Expected a python-control StateSpace or TransferFunction, not {type(system).__name__}. "
            "Type a nonlinear law into Feedback."
        )
    # python-control's own labels, u[0] and y[0], must not be taken for the inputs of a plant with groups.
    labels = {
        side: names
        for side, letter, names in (("inputs", "u", system.input_labels), ("outputs", "y", system.output_labels))
        if names != [f"{letter}[{i}]" for i in range(len(names))]
    }
    return {**dict(zip("ABCD", matrices, strict=True)), "dt": system.dt, **labels}


def _array(value: Any, name: str) -> Array:
    entries = np.array(value, dtype=object)
    return np.array([checks.finite(entry, f"An entry of {name}") for entry in entries.flat]).reshape(entries.shape)


def _shaped(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array, Array, Array]:
    """The four as matrices that fit together. A flat B is a column, a flat C a row, and D = 0 takes any shape."""
    order = len(a := np.atleast_2d(a)) if a.size else 0
    if order > MAX_ORDER:
        raise InputError(f"The system has {order} states, past the limit of {MAX_ORDER}. Reduce its order.")
    if order:
        b, c = b.reshape(-1, 1) if b.ndim < 2 else b, np.atleast_2d(c)
        d = np.zeros((len(c), b.shape[1])) if d.ndim == 0 and d == 0 else d
    d = np.atleast_2d(d)
    shapes = ((order, order), (order, d.shape[1]), (len(d), order))
    pairs = list(zip((a, b, c), shapes, strict=True))
    if d.ndim > 2 or not d.size or any(m.shape != shape if order else m.size for m, shape in pairs):
        raise InputError(f"The shapes of A, B, C and D do not fit: {a.shape}, {b.shape}, {c.shape} and {d.shape}.")
    a, b, c = (matrix.reshape(shape) for matrix, shape in pairs)
    return a, b, c, d


def _realise(numerators: Any, denominators: Any) -> tuple[Array, Array, Array, Array]:
    """Each entry in controllable form, side by side. python-control needs Slycot to convert a matrix of them."""
    d = np.zeros((len(numerators), len(numerators[0])))
    a, b, c = np.zeros((0, 0)), np.zeros((0, d.shape[1])), np.zeros((len(d), 0))
    for i, j in np.ndindex(d.shape):
        top = np.trim_zeros(_array(numerators[i][j], "num").ravel(), "f")
        bottom = np.trim_zeros(_array(denominators[i][j], "den").ravel(), "f")
        if not len(bottom) or len(top) > len(bottom):
            raise InputError(
                "The transfer function is not proper, so it would need the future. "
                "Filter the derivative: write s/(T*s + 1) for s."
            )
        order, before = len(bottom) - 1, len(a)
        if before + order > MAX_ORDER:
            raise InputError(f"The system is past the limit of {MAX_ORDER} states. Reduce its order.")
        top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
        d[i, j] = top[0]
        if order:
            a, b, c = np.pad(a, (0, order)), np.pad(b, ((0, order), (0, 0))), np.pad(c, ((0, 0), (0, order)))
            a[before:, before:] = np.vstack([-bottom[1:], np.eye(order - 1, order)])
            b[before, j], c[i, before:] = 1.0, top[1:] - top[0] * bottom[1:]
    return a, b, c, d
