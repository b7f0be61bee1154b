"""Figures of an optimal plan: its states, inputs and adjoints, and how its solver converged."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epictrl.errors import unknown_name
from epictrl.model import checks
from epictrl.plotting import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epictrl.controllers.optimal.plan import _Plan
    from epictrl.loop.law import Array

_MOST_LABELS = 8


def plot_plan(
    plan: _Plan,
    ax: Sequence[Axes] | None = None,
    *,
    states: Sequence[str] | None = None,
    baseline: tuple[Array, Mapping[str, Array]] | None = None,
) -> list[Axes]:
    """States, inputs and adjoints against time. `baseline` holds the times and states with no control."""
    names = checks.texts(states, "states") or _default_states(plan)
    for name in names:
        if name not in plan.states:
            raise unknown_name(name, plan.states, "state", "states")
    panels = top, middle, bottom = style.panels(3, ax)
    _draw(top, plan.time, {name: plan.states[name] for name in names}, linestyle="-")
    if baseline is not None:
        for index, name in enumerate(names):
            top.plot(baseline[0], baseline[1][name], color=style.colour(index), linestyle=":", linewidth=1.2)
        top.plot([], [], color=style.GREY, linestyle=":", label="no control")
    _draw(middle, plan.time, plan.inputs, drawstyle="steps-post" if plan.interpolation == "constant" else "default")
    _draw(bottom, plan.time, {name: plan.adjoints[name] for name in names})
    for panel, label in zip(panels, ("states", "inputs", "adjoints"), strict=True):
        panel.set_ylabel(label)
        style.without_offset(panel.yaxis)
        style.legend(panel, loc="upper left", bbox_to_anchor=(1, 1))
    # With no control the constraints are usually broken, and the cost is then no fair measure.
    constrained = plan.statement.get("constraints") or plan.statement.get("terminal_constraints")
    idle = "" if constrained else f", against {plan.cost_without_control:.6g} with no control"
    top.set_title(f"{'' if plan.converged else 'NOT CONVERGED. '}Cost {plan.cost:.6g}{idle}", fontsize=10, loc="left")
    bottom.set_xlabel("time")
    return panels


def plot_history(plan: _Plan, ax: Sequence[Axes] | None = None) -> list[Axes]:
    """The cost and the solver's own residual at each iteration. A grey line marks each change of grid."""
    panels = top, bottom = style.panels(2, ax)
    top.plot(plan.history["cost"], **style.line_style(0))
    bottom.semilogy(np.where(plan.history["residual"] > 0, plan.history["residual"], np.nan), **style.line_style(0))
    for panel, label in zip(panels, ("cost", "residual"), strict=True):
        panel.set_ylabel(label)
        for change in np.flatnonzero(np.diff(plan.history["nodes"])):
            panel.axvline(change + 0.5, color=style.GREY, linewidth=0.8)
    bottom.set_xlabel("iteration")
    return panels


def _default_states(plan: _Plan) -> tuple[str, ...]:
    every = tuple(plan.states)
    return every if len(every) <= _MOST_LABELS else plan.plant.infected or every


def _draw(ax: Axes, time: Array, curves: Mapping[str, Array], **options: Any) -> None:
    """Past a few curves the legend names only the largest, as it would otherwise outgrow the panel."""
    named = sorted(curves, key=lambda name: -np.abs(curves[name]).mean())[:_MOST_LABELS]
    for index, (name, values) in enumerate(curves.items()):
        ax.plot(time, values, label=style.literal(name) if name in named else None, **style.line_style(index) | options)
