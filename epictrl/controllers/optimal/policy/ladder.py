"""The ladder of ever finer chains. Each has more nodes, steps and inputs than the last, placed by the last's paths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epictrl.controllers.optimal.policy.axes import Axis, Span
from epictrl.controllers.optimal.policy.backward import MOST_ENTRIES, Solution, Timeline
from epictrl.controllers.optimal.policy.grid import Grid
from epictrl.controllers.optimal.policy.lattice import Lattice
from epictrl.controllers.optimal.policy.menu import Menu
from epictrl.controllers.optimal.policy.question import Question
from epictrl.controllers.optimal.policy.reduction import Reduced, too_large
from epictrl.controllers.optimal.policy.survey import Survey
from epictrl.loop.law import Array
from epictrl.model.regimes import REGIME
from epictrl.simulation.run import Run

FINER = 1.4
"""Each rung has this many times the nodes of the last, along each axis."""

_MOST_BYTES, _MOST_LATTICE_NODES, _MOST_STEPS = 2**30, 300_000, 200_000
# At the first rung, by the number of coordinates: the nodes of an axis, and a continuous law's step times the rate.
_NODES = {1: 64, 2: 32, 3: 18, 4: 11}
_CONTINUOUS_STEP = {1: 0.15, 2: 0.4, 3: 0.8, 4: 1.0}
# By the number of inputs that have a range: how many values of each are tried.
_VALUES_TRIED = {0: 0, 1: 7, 2: 5, 3: 4, 4: 4}
# Steps times the rate: under a held input, the same without noise, and of Runge-Kutta within them.
_SAMPLED_STEP, _STEP_WITHOUT_NOISE, _INNER_STEP = 1.5, 16.0, 0.5
_JUMPS_IN_A_STEP = 0.4


@dataclass(frozen=True, eq=False)
class Rung:
    number: int
    chain: Grid | Lattice
    timeline: Timeline

    @property
    def is_lattice(self) -> bool:
        return isinstance(self.chain, Lattice)

    @property
    def work(self) -> float:
        """A glance ahead counts as a step."""
        steps = self.timeline.steps
        return self.chain.work([*steps, *steps[: len(self._slices) * self.timeline.glances]])

    @property
    def _nodes(self) -> int:
        return self.chain.model.regimes * math.prod(len(axis.nodes) for axis in self.chain.axes)

    @property
    def _slices(self) -> dict[int, float]:
        return self.timeline.slices(self._nodes)

    @property
    def longest_step(self) -> float:
        return max(step.length for step in self.timeline.steps)

    @property
    def fits_in_memory(self) -> bool:
        fits = self.chain.memory <= _MOST_BYTES and self._nodes * len(self._slices) <= MOST_ENTRIES
        return fits and len(self.timeline.steps) <= _MOST_STEPS


class Ladder:
    def __init__(self, question: Question, model: Reduced, survey: Survey) -> None:
        self._question, self._model, self._survey = question, model, survey
        if (steps := question.t_final / self._step(0, len(survey.spans))) > _MOST_STEPS:
            raise too_large(f"its horizon holds {steps:.2g} steps at the pace of its fastest rate")

    def lattice(self) -> Rung | None:
        """The first rung for a plant of a few whole people. None for any other."""
        model, survey = self._model, self._survey
        if survey.method != "exact" or not set(model.states) <= set(model.plant.compartments):
            return None
        if math.prod(span.high + 1 for span in survey.spans) > _MOST_LATTICE_NODES:
            return None
        rung = self._on_lattice(0, survey.spans, survey.menu)
        return rung if isinstance(rung.chain, Lattice) and rung.chain.moves_whole_people else None

    def first_grid(self) -> Rung:
        spans, names = self._survey.spans, self._model.coordinates
        needs = [_first_need(span, self._survey.visited(name)) for span, name in zip(spans, names, strict=True)]
        return self._on_grid(0, spans, needs, self._survey.menu)

    def suited_to(self, run: Run, solution: Solution, rung: Rung, number: int) -> Rung:
        """The rung of this number that suits the paths of a solution at another."""
        axes, visited = rung.chain.axes, [run.states[name] for name in self._model.coordinates]
        spans = [axis.span.holding(each) for axis, each in zip(axes, visited, strict=True)]
        menu = Menu([lever.suited_to(run.inputs[lever.name]) for lever in rung.chain.menu.levers])
        if rung.is_lattice:
            return self._on_lattice(number, spans, menu)
        bends = self._bends_met(axes, run, solution)
        needs = list(map(Axis.need, axes, spans, visited, bends))
        return self._on_grid(number, spans, needs, menu)

    def _bends_met(self, axes: Sequence[Axis], run: Run, solution: Solution) -> list[Array]:
        """For each axis, how much the value bends along it, at each point of the kept paths."""
        times, tables = np.array(list(solution.values)), np.array(list(solution.values.values()))
        slices = np.abs(run.time[:, None] - times).argmin(axis=1)
        regimes = run.states[REGIME].round().astype(int) if self._model.regimes > 1 else 0
        places = [axis.place(run.states[name]) for axis, name in zip(axes, self._model.coordinates, strict=True)]
        met = (slices, regimes, *(each.round().astype(int) for each in places))
        weights = np.exp(-self._question.objective.discount * run.time)
        return [axis.bends(tables, 2 + k)[met] * weights for k, axis in enumerate(axes)]

    def _on_grid(self, number: int, spans: Sequence[Span], needs: Sequence[Array], menu: Menu) -> Rung:
        count = round(_NODES[len(spans)] * FINER**number)
        axes = [Axis.placed(span, count, need) for span, need in zip(spans, needs, strict=True)]
        discount, inner_step = self._question.objective.discount, _INNER_STEP / self._survey.rate
        grid = Grid(self._model, axes, self._finer(menu, number), discount, inner_step)
        return Rung(number, grid, Timeline(self._question, self._model, self._step(number, len(spans))))

    def _on_lattice(self, number: int, spans: Sequence[Span], menu: Menu) -> Rung:
        question, model, is_continuous = self._question, self._model, self._question.period is None
        axes = [Axis.of_whole_numbers(span) for span in spans]
        chain = Lattice(model, axes, self._finer(menu, number), question.objective.discount, is_continuous)
        step = self._step(number, 1) if is_continuous or model.reads_time else question.t_final
        return Rung(number, chain, Timeline(question, model, step))

    def _refinement(self, number: int) -> float:
        """Of the steps and of the inputs. With many coordinates, the work is better spent on nodes."""
        return FINER ** (number if len(self._model.coordinates) < 3 else number / 2)

    def _finer(self, menu: Menu, number: int) -> Menu:
        ranges = sum(not lever.levels for lever in menu.levers)
        return menu.with_count(round(_VALUES_TRIED[ranges] * self._refinement(number) ** (0.75 / max(ranges, 1))))

    def _step(self, number: int, dimensions: int) -> float:
        question, survey, finer = self._question, self._survey, self._refinement(number)
        if question.period is None:
            return min(_CONTINUOUS_STEP[dimensions] / survey.rate, question.t_final / 20) / finer
        if not self._model.plant.is_noisy:
            return _STEP_WITHOUT_NOISE / survey.rate
        # Each rung takes more steps than the last, or their error would not show.
        period = min(question.period, question.t_final)
        in_a_period = period * max(survey.rate / _SAMPLED_STEP, survey.jump_rate / _JUMPS_IN_A_STEP)
        more = number if in_a_period > 0.25 else 0
        return period / max(math.ceil(in_a_period * finer), math.ceil(in_a_period) + more)


def _first_need(span: Span, visited: Array) -> Array:
    """A first density of nodes: where the survey's paths go, and most of all near the start."""
    y = span.bins
    counts, edges = np.histogram(span.measure(visited), 24, (y[0], y[-1]))
    return np.interp(y, (edges[1:] + edges[:-1]) / 2, counts**0.25) / (3 + np.abs(y - span.measure(span.start)))
