"""Figures of a fuzzy sliding-mode controller: its schedule of gains, and a run about its set point."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epictrl.errors import InputError
from epictrl.model import checks
from epictrl.reporting import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epictrl.controllers.fuzzy import FuzzySlidingMode

_MOST_LABELS = 8


def plot_schedule(controller: FuzzySlidingMode, ax: Sequence[Axes] | None = None) -> list[Axes]:
    """The memberships and the entries of K(λ) Y(λ)⁻¹ along the first premise variable, the rest at the set point."""
    model = controller.model
    name = next(iter(model.sector), model.states[0])
    low, high = model.sector.get(name, (model.set_point[name] - 1, model.set_point[name] + 1))
    values = np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), 121)
    gains = np.array([controller.gain({name: value}) for value in values])
    top, bottom = style.panels(2, ax)
    for rule, weights in enumerate(model.weights({name: values})):
        top.plot(values, weights, label=f"rule {rule + 1}", **style.line_style(rule))
    for k, (j, i) in enumerate(np.ndindex(*gains.shape[1:])):
        label = style.literal(f"{model.states[i]} to {model.inputs[j]}")
        bottom.plot(values, gains[:, j, i], label=label, **style.line_style(k))
    for panel, label in ((top, "membership"), (bottom, "gain")):
        panel.set_ylabel(label)
        if len(panel.lines) <= _MOST_LABELS:
            style.legend(panel, loc="center left", bbox_to_anchor=(1, 0.5))
        panel.axvspan(low, high, color=style.GREY, alpha=0.08, linewidth=0)
        panel.axvline(model.set_point[name], color=style.GREY, linewidth=0.8)
    bottom.set_xlabel(style.literal(f"{name} (sector shaded, set point marked)"))
    return [top, bottom]


def plot_deviations(
    run: Any, controller: FuzzySlidingMode | None = None, ax: Sequence[Axes] | None = None, *, path: int = 0
) -> list[Axes]:
    """One path's deviations from the set point, its inputs and its sliding variable: Zhang and Wu's Figures 2 and 3.

    The set point is that of `controller`, which is by default the run's own.
    """
    model = getattr(controller or run.controller, "model", None)
    if model is None:
        raise InputError("This run has no sliding-mode controller to take the set point from. Pass one as controller.")
    path = checks.whole(path, "path", 0)
    if path >= len(run.states[model.states[0]]):
        raise InputError(f"The run did not keep path {path}. Simulate with keep={path + 1} or more.")
    series = [(f"{name} − {name}*", run.states[name][path] - model.set_point[name]) for name in model.states]
    if run.controller is not None:
        series += [(name, values[path]) for name, values in {**run.inputs, **run.signals}.items()]
    made = style.panels(len(series), ax, columns=2, size=(4.2, 1.9))
    for k, (panel, (label, values)) in enumerate(zip(made, series, strict=True)):
        panel.axhline(0, color=style.GREY, linewidth=0.8)
        panel.plot(run.time, values, color=style.BLUE if k < len(model.states) else style.VERMILION, linewidth=0.8)
        panel.set_ylabel(style.literal(label))
    for panel in made[-2:]:
        panel.set_xlabel("time")
    return made
