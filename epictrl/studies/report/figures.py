"""Which figures a study gets, each with its caption."""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epictrl.data import Nowcast
from epictrl.plotting import run_plots, style, table_plots
from epictrl.plotting.table_plots import Words
from epictrl.plotting.traces import BAND, Trace
from epictrl.studies.results import Results
from epictrl.studies.spec.arguments import parameters
from epictrl.studies.spec.outline import Outline
from epictrl.studies.summary.finding import Finding
from epictrl.studies.summary.pareto import pareto_front
from epictrl.studies.summary.wording import with_stability_marks

_MOST_PANELS, _MOST_MAPS, _MOST_CURVES = 12, 6, 3
_LEGEND_ROW_INCHES = 0.2
_FILLED = "A filled marker is certified stable."
_AXES = {
    "burden": "burden (integral of infected)",
    "peak": "peak of infected",
    "exceedance": "share over capacity",
    "extinct": "share of paths extinct",
    "unmet": "requirement unmet (share)",
}


class Plot(NamedTuple):
    """A figure that is drawn when it is wanted, so that one that fails costs no other."""

    name: str
    section: str
    caption: str
    draw: Callable[[], Any]


def plots(study: Outline, results: Results) -> Iterator[Plot]:
    finding, traces = Finding(results), results.traces()
    words = _axis_words(finding, traces)
    if traces:
        yield from _courses(study, finding, traces, words)
    if finding.objective in finding.table:
        yield from _fronts(study, finding, words)
        yield from _sweeps(study, finding, words)
    for name, controller in results.controllers.items():
        plot = getattr(type(controller), "plot", None)
        if plot is not None and all(each.default is not each.empty for each in list(parameters(plot).values())[1:]):
            yield Plot(f"design {name}", "designs", f"The design of {name}.", controller.plot)  # type: ignore[union-attr]
    if study.fit is not None:
        yield Plot("fit", "fit", "The fitted model beside the data.", study.fit.plot)
    if isinstance(today := study.today, Nowcast):
        caption = f"The course up to today, in the light of all counts. Bands hold {today.level:.0%} of the draws."
        yield Plot("today", "today", caption, today.plot)


def figure_of(drawn: Any) -> Figure:
    """The figure behind whatever a plot function returned."""
    return drawn if isinstance(drawn, Figure) else np.ravel(np.array(drawn, dtype=object))[0].figure


def _axis_words(finding: Finding, traces: Mapping[str, Trace]) -> Words:
    """What an axis calls each column of the table."""
    first = next(iter(traces.values()), None)
    pulsed, inputs = (len(first.pulses), len(first.inputs)) if first else (0, 0)
    effort = "integral of |u|" if not pulsed else "sum of the pulses" if pulsed == inputs else "rates and pulses"
    known = _AXES | {"effort": f"effort ({effort})"}
    return lambda column: known.get(column) or finding.naming.column(column)


def _courses(study: Outline, finding: Finding, traces: dict[str, Trace], words: Words) -> Iterator[Plot]:
    at = f" At {finding.place(finding.results.featured)}." if finding.keys else ""
    first, log = next(iter(traces.values())), study.presentation.log
    banded = any(np.any(rows[2] > rows[1]) for trace in traces.values() for rows in trace.states.values())
    key = f" Lines are means of all paths; bands hold the middle {BAND:.0%} of the first {first.kept}." * banded
    key += " On a logarithmic axis, a band that reaches 0 shows as its upper edge." * (banded and log) + at
    infected = finding.record["plant"].get("infected", ())
    # A strategy that failed has no trace, but keeps its place, so that the others keep their colours.
    traces = {name: traces.get(name, Trace(first.time, {}, {}, {}, {}, [], 0)) for name in study.names}

    def overview() -> list[Axes]:
        count, rows = len(run_plots.overview_panels(traces)), finding.results.rows_at()
        scores = [name for name in finding.trade_offs if rows[name].any()]
        height = max(2.7 * count, len(scores) * (0.7 + 0.18 * len(rows)))
        # Long names beside the bars widen the figure, and leave the bars their room.
        extra = 0.08 * max(0, max(len(style.literal(name)) for name in study.names) - 10)
        figure = Figure(figsize=(10.2 + extra, height + 0.4), layout="constrained")
        halves = figure.add_gridspec(1, 2, width_ratios=[7.45, 2.75 + extra])
        left, right = halves[0].subgridspec(count, 1), halves[1].subgridspec(len(scores) or 1, 1)
        courses = [style.tidy(figure.add_subplot(left[row])) for row in range(count)]
        run_plots.plot_overview(traces, courses, log=log, capacity=study.scoring.capacity)
        for row, metric in enumerate(scores):
            table_plots.plot_scores(rows, metric, study.names, style.tidy(figure.add_subplot(right[row])), words)
        return courses

    def panels(group: str, names: Sequence[str]) -> list[Axes]:
        axes = _grid(len(names), 3 if len(names) in (3, 5, 6) or len(names) > 8 else 2, None)
        for ax, name in zip(axes, names, strict=True):
            run_plots.plot_series(traces, group, name, ax, log=log and group == "states" and name in infected)
            if isinstance(limits := study.scoring.capacity, Mapping) and name in limits:
                run_plots.mark_capacity(ax, limits[name])
        drawn = [name for name, trace in traces.items() if getattr(trace, group)]
        return _with_legend(axes, study, drawn, markers=False, lines=True)

    yield Plot("overview", "courses", f"What each strategy does, and its scores.{key}", overview)
    states = study.presentation.states or list(first.states)[:_MOST_PANELS]
    which = "Each state." if len(states) == len(first.states) else "Some states; [report] states picks them."
    if isinstance(study.scoring.capacity, Mapping) and study.scoring.capacity.keys() & set(states):
        which += " A level grey line is a capacity."
    yield Plot("states", "courses", which + key, lambda: panels("states", states))
    if len(inputs := study.plant.inputs[:_MOST_PANELS]) >= len(run_plots.overview_panels(traces)):
        yield Plot("inputs", "courses", f"The inputs.{key}", lambda: panels("inputs", inputs))
    if signals := list(dict.fromkeys(name for trace in traces.values() for name in trace.signals))[:_MOST_PANELS]:
        yield Plot("signals", "courses", f"The controllers' own signals.{key}", lambda: panels("signals", signals))
    if first.regimes:
        paths = "all paths" if len(first.regimes) == 2 else f"the first {first.kept} paths"
        caption = f"The share of {paths} in each regime. Every strategy meets the same switches.{at}"
        yield Plot("regimes", "courses", caption, lambda: run_plots.plot_regimes(first, _grid(1, 1, (7.6, 2.2))[0]))
    if count := sum(bool(trace.updates) for trace in traces.values()):
        caption = f"When each controller updates: a row for each of the first paths, or one if they agree.{at}"
        size = (7.6, 0.8 + 0.55 * count)
        yield Plot("updates", "courses", caption, lambda: run_plots.plot_updates(traces, _grid(1, 1, size)[0]))


def _fronts(study: Outline, finding: Finding, words: Words) -> Iterator[Plot]:
    own_keys = [key for key in study.sweep if study.scenario.owner(key) is not None]
    rows = with_stability_marks(finding.results.rows_at(*own_keys)).dropna(subset=finding.objective)
    costs = [name for name in finding.trade_offs[1:] if rows[name].max() > 0]

    def draw() -> list[Axes]:
        axes = _grid(len(costs), 2, (3.8 if len(costs) > 1 else 5.5, 3.3))
        for ax, cost in zip(axes, costs, strict=True):
            shown = rows[~rows["continuous"].eq(True)] if cost == "updates" else rows
            front = pareto_front(shown, [cost, finding.objective])
            table_plots.plot_front(shown, front, cost, finding.objective, study.names, ax, words)
        return _with_legend(axes, study, markers=True, lines=False)

    if costs and len(rows) > 1:
        caption = f"What is gained for what is spent. The grey line is the Pareto front of the two axes. {_FILLED}"
        yield Plot("fronts", "fronts", caption, draw)


def _sweeps(study: Outline, finding: Finding, words: Words) -> Iterator[Plot]:
    keys = [key for key, values in study.sweep.items() if len(values) > 1]
    metrics = list(dict.fromkeys([finding.objective, "effort", "exceedance" if study.scoring.capacity else "updates"]))
    if study.scoring.require:
        metrics = list(dict.fromkeys([*finding.trade_offs, *finding.metrics]))[:_MOST_CURVES]

    def held(*free: str) -> str:
        others = [f"{words(key)} = {value}" for key, value in finding.results.featured.items() if key not in free]
        return f" At {', '.join(others)}." if others else ""

    def curves(key: str) -> list[Axes]:
        axes, rows = _grid(len(metrics), 3, None), with_stability_marks(finding.results.rows_at(key))
        for ax, metric in zip(axes, metrics, strict=True):
            table_plots.plot_curves(rows, key, metric, study.names, ax, words)
        return _with_legend(axes, study, markers=True, lines=True)

    def maps(name: str, x: str, y: str) -> list[Axes]:
        rows = with_stability_marks(finding.results.rows_at(x, y))
        shown = metrics[: 1 if study.scenario.strategies[name] is None else 2]
        axes = _grid(len(shown), 2, (4.0, 3.2))
        for ax, metric in zip(axes, shown, strict=True):
            table_plots.plot_map(rows[rows["controller"] == name], x, y, metric, ax, words)
        axes[0].figure.suptitle(style.literal(name), fontsize=11)
        return axes

    for key in keys:
        caption = f"Against {words(key)}, with confidence bands. {_FILLED}{held(key)}"
        yield Plot(f"sweep {key}", "sweeps", caption, lambda key=key: curves(key))  # type: ignore[misc]
    pairs = itertools.product(itertools.combinations(keys, 2), study.names)
    touched = ((pair, name) for pair, name in pairs if all(study.scenario.owner(key) in (None, name) for key in pair))
    for (x, y), name in itertools.islice(touched, _MOST_MAPS):
        caption = f"{name} over {words(x)} and {words(y)}. A dot is certified stable, and a cross refuted.{held(x, y)}"
        yield Plot(f"map {name}", "sweeps", caption, lambda name=name, x=x, y=y: maps(name, x, y))  # type: ignore[misc]


def _grid(count: int, columns: int, size: tuple[float, float] | None) -> list[Axes]:
    across = min(count, columns)
    size = size or ((6.0, 3.8, 3.0)[across - 1], 2.9 if count <= columns else 2.4)
    return style.panels(count, columns=columns, size=size, share_x=False, detached=True)


def _with_legend(axes: list[Axes], study: Outline, shown: Collection[str] = (), **kinds: bool) -> list[Axes]:
    """A legend of the `shown` strategies, or of all. The figure grows by its rows, so the panels keep their height."""
    handles = zip(study.names, table_plots.legend_handles(study.names, **kinds), strict=True)
    kept = {name: handle for name, handle in handles if name in (shown or study.names)}
    figure = figure_of(axes)
    columns = style.legend_columns(list(kept), figure.get_figwidth())
    figure.legend(handles=list(kept.values()), loc="outside upper center", ncols=columns, frameon=False, fontsize=9)
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_INCHES * ((len(kept) - 1) // columns))
    return axes
