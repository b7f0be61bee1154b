"""`Outline`: what a study asks for, point by point."""

import functools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from epictrl.controllers.base import Controller, plain
from epictrl.errors import InputError, shorten
from epictrl.model import Plant
from epictrl.simulation.outset import Outset
from epictrl.simulation.randomness import OutsetDraws
from epictrl.studies.spec.arguments import located
from epictrl.studies.spec.conflicts import check_swept_once, swept_and_uncertain
from epictrl.studies.spec.fingerprints import to_json, versions
from epictrl.studies.spec.grid import probes
from epictrl.studies.spec.presentation import Presentation
from epictrl.studies.spec.scenario import Scenario, law_in
from epictrl.studies.spec.scoring import Scoring

if TYPE_CHECKING:
    from epictrl.data import Fit

MAX_ROWS = 500_000


@dataclass(frozen=True, eq=False, repr=False)
class Outline:
    """A scenario, how it is judged, and the sweep over it.

    Attributes:
        sweep: Each swept key's values.
        fit: The fit that gave the plant its parameters, if the study has one.
        path, text: The file, and what it said.
        warnings: What was warned of while the file was read.
    """

    scenario: Scenario
    scoring: Scoring
    sweep: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    title: str = "Comparison of strategies"
    description: str = ""
    presentation: Presentation = field(default_factory=Presentation)
    fit: "Fit | None" = None
    path: Path | None = None
    text: str = ""
    warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        if (rows := self.size * len(self.names)) > MAX_ROWS:
            raise InputError(f"[sweep]: {rows:,} rows are past the limit of {MAX_ROWS:,}. Sweep fewer values.")
        for key, values in self.sweep.items():
            with located(f"[sweep] {shorten(key)}"):
                owner = self.scenario.owner(key)
                for value in probes(values):
                    point = self.scenario.at({key: value})
                    if owner is not None and isinstance(controller := point.strategies[owner], Controller):
                        law_in(point.plant, controller, point.simulation)
        check_swept_once(self.scenario, self.sweep)

    @property
    def doubts(self) -> list[str]:
        """The warnings that are about the whole study, and not about one of its rows."""
        of_fit = self.fit.warnings if self.fit else ()
        others = [text for text in self.warnings if text not in of_fit]
        return [*others, *(f"[fit]: {text}" for text in of_fit), *swept_and_uncertain(self.scenario, self.sweep)]

    @property
    def plant(self) -> Plant:
        return self.scenario.plant

    @property
    def today(self) -> Outset | None:
        """The nowcast that its runs start from, if they do."""
        draws = self.scenario.simulation.get("uncertain")
        return draws.outset if isinstance(draws, OutsetDraws) else None

    @property
    def x0(self) -> dict[str, float] | None:
        return self.scenario.simulation.get("x0")

    @property
    def names(self) -> tuple[str, ...]:
        """The controllers' names."""
        return tuple(self.scenario.strategies)

    @functools.cached_property
    def size(self) -> int:
        """The number of points in the sweep; 1 without one."""
        return math.prod(map(len, self.sweep.values()))

    def point(self, index: int) -> dict[str, Any]:
        """The swept values at a point. The last key varies fastest."""
        places = np.unravel_index(index, tuple(map(len, self.sweep.values())))
        return {key: values[int(place)] for (key, values), place in zip(self.sweep.items(), places, strict=True)}

    @functools.cached_property
    def featured(self) -> int:
        """The point whose courses are drawn: at the written values where the sweep has them, else at the first."""
        index = 0
        for key, values in self.sweep.items():
            written = plain(self.scenario.value(key))
            index = index * len(values) + (values.index(written) if written in values else 0)
        return index

    def order(self) -> Iterator[int]:
        """The points in the order of work. The featured one is first, since other points may share its rows."""
        yield self.featured
        yield from (index for index in range(self.size) if index != self.featured)

    def record(self) -> dict[str, Any]:
        """The study as data, with the versions of the software."""
        record = {
            "title": self.title,
            "description": self.description,
            "plant": self.plant,
            "controllers": self.scenario.strategies,
            "simulation": {key: value for key, value in self.scenario.simulation.items() if key != "threads"},
            "compare": self.scoring,
            "sweep": self.sweep,
            "report": self.presentation,
            "file": self.path and self.path.name,
            "text": self.text,
            "versions": versions(),
        }
        return json.loads(to_json(record))
