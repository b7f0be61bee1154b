"""How the memberships and the gains vary across the sector."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from epictrl.controllers.fuzzy.model import TakagiSugeno
from epictrl.loop.law import Array
from epictrl.plotting.fuzzy_plots import plot_schedule

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_gain_schedule(
    model: TakagiSugeno, gain: Callable[[Mapping[str, float]], Array], ax: Sequence[Axes] | None
) -> list[Axes]:
    """The memberships and the entries of K(λ) Y(λ)⁻¹ along the first premise variable, the rest at the set point."""
    name = next(iter(model.sector), model.states[0])
    centre = model.set_point[name]
    low, high = model.sector.get(name, (centre - 1, centre + 1))
    values = np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), 121)
    gains = np.array([gain({name: value}) for value in values])
    entries = {f"{model.states[i]} to {model.inputs[j]}": gains[:, j, i] for j, i in np.ndindex(*gains.shape[1:])}
    return plot_schedule(name, values, model.weights({name: values}), entries, ax, sector=(low, high), set_point=centre)
