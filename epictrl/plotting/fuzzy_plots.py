"""The figure of a fuzzy sliding-mode controller's schedule of gains."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from epictrl.plotting import style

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
