"""All that can be said of a plant without simulating it, in one object."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import sympy as sp

from epictrl.analysis.equilibria.carriers import carriers_of
from epictrl.analysis.equilibria.equilibrium import Equilibrium, equilibria
from epictrl.analysis.equilibria.totals import conserved_totals
from epictrl.analysis.long_run.hopf import HopfReduction, stochastic_hopf
from epictrl.analysis.periodic.cycle import timed_rates
from epictrl.analysis.periodic.floquet import Floquet, floquet
from epictrl.analysis.system import DependsOnTimeError, Inputs, System
from epictrl.analysis.thresholds.growth import GrowthRates, growth_rates
from epictrl.analysis.thresholds.invasion import invade
from epictrl.analysis.thresholds.r0_formula import formula_of
from epictrl.analysis.thresholds.reproduction import split, stochastic_r0
from epictrl.analysis.thresholds.sensitivity import derivatives_of
from epictrl.errors import EpictrlWarning, InputError
from epictrl.model import Plant, symbol
from epictrl.model.display import expression_text
from epictrl.model.plant import Start

Result = TypeVar("Result")

_WIDTH = 110
_MOST_SHOWN = 8
_OVER_THE_CYCLE = "The rates depend on t. For the equilibria and R0 at one time, give it (time=0, or --time 0)."


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """What `analyse` found. A part that does not exist for the plant is None or empty, and `notes` says why."""

    plant: Plant
    totals: list[dict[str, float]]
    equilibria: list[Equilibrium]
    r0: float | None
    formula: sp.Expr | None
    elasticities: dict[str, float]
    stochastic_r0: float | None
    growth: GrowthRates | None
    hopf: HopfReduction | None
    notes: tuple[str, ...]
    floquet: Floquet | None = None

    @property
    def verdict(self) -> str:
        """What becomes of a few cases, in a sentence or two; empty where the plant has no growth rates."""
        if self.growth is None:
            return "" if self.floquet is None else _periodic_verdict(self.floquet)
        rates = self.growth
        if abs(rates.almost_sure) <= max(2 * rates.almost_sure_error, 1e-12):
            return "The plant is at its threshold: the linearisation cannot tell whether a small outbreak grows."
        if rates.almost_sure > 0:
            return "A small outbreak grows."
        text = "A small outbreak dies out" + (
            " because of the noise, though its mean grows." if rates.mean > 0 else "."
        )
        if any(each.stable and not each.disease_free for each in self.equilibria) and rates.mean < 0:
            text += " A large outbreak can still persist, since there is a stable endemic state."
        return text

    @property
    def rows(self) -> list[tuple[str, str]]:
        """The findings as (label, plain text), for a table."""
        rows = [("Outlook", self.verdict)]
        if self.r0 is not None:
            formula = "" if self.formula is None or self.formula.is_number else f" = {expression_text(self.formula)}"
            rows.append(("R0", f"{self.r0:.7g}{formula}"))
        ranked = sorted(self.elasticities.items(), key=lambda item: -round(abs(item[1]), 9))
        rows.append(("Elasticities of R0", _listing([f"{name} {value:+.3g}" for name, value in ranked if value])))
        if self.stochastic_r0 is not None:
            several = carriers_of(System(self.plant, time=0.0)).sum() > 1
            remark = " (a heuristic, with several infected states)" if several else ""
            rows.append(("R_S, with noise", f"{self.stochastic_r0:.7g}{remark}"))
        if (rates := self.growth) is not None:
            sure = f"{rates.almost_sure:.6g}"
            if rates.almost_sure_error:
                sure = f"{rates.almost_sure:.4g} ± {rates.almost_sure_error:.1g}"
            rows.append(
                ("Growth rates", f"mean {rates.mean:.6g}, mean square {rates.mean_square:.6g}, almost sure {sure}")
            )
        if self.floquet is not None:
            rows += _periodic_rows(self.floquet)
        rows.append(("Conserved", _listing([_total_text(self.plant, total) for total in self.totals])))
        for each in self.equilibria:
            label = "Disease-free state" if each.disease_free else "Endemic state"
            rows.append((label if self.plant.infected else "Equilibrium", _equilibrium_text(each)))
        if self.hopf is not None:
            rows.append(("Oscillation", _hopf_text(self.hopf)))
        return [(label, text) for label, text in rows + [("Note", note) for note in self.notes] if text]

    def __repr__(self) -> str:
        return "\n".join(
            textwrap.fill(text, _WIDTH, initial_indent=f"{label:<20}", subsequent_indent=" " * 20)
            for label, text in self.rows
        )


def analyse(
    plant: Plant, x0: Start | None = None, *, inputs: Inputs | None = None, time: float | None = None
) -> Analysis:
    """Equilibria, R0 with its formula and elasticities, R_S, growth rates and, where it applies, the Hopf reduction.

    Where the rates or inputs repeat in t and no `time` is given, the Floquet exponent and the periodic R0 instead.
    """
    frozen = System(plant, inputs, time=0.0 if time is None else time)
    frozen.start(x0)  # a mistake in the arguments is no finding
    fixed: dict[str, Any] = {"inputs": inputs, "time": time}
    notes: list[str] = []
    periodic = None

    def attempt(compute: Callable[..., Result], *arguments: Any, **options: Any) -> Result | None:
        try:
            return compute(*arguments, **options)
        except InputError as error:
            notes.append(_OVER_THE_CYCLE if periodic and isinstance(error, DependsOnTimeError) else str(error))
            return None

    if time is None and plant.infected and timed_rates(frozen):
        periodic = attempt(floquet, plant, x0, inputs=inputs)
        notes += periodic.notes if periodic else ()
    rests = attempt(equilibria, plant, x0, **fixed)
    if rests == []:
        notes.append("No equilibrium was found.")
    invasion = attempt(invade, plant, x0, **fixed)
    parts = invasion and attempt(split, invasion)
    slopes = parts and attempt(derivatives_of, invasion)
    relative = slopes[1] * list(plant.params.values()) / slopes[0] if slopes else np.zeros(0)
    growth = attempt(growth_rates, plant, x0, **fixed) if invasion else None
    noisy = parts and growth and invasion and invasion.G.any()
    return Analysis(
        plant=plant,
        totals=attempt(conserved_totals, plant, **fixed) or [],
        equilibria=rests or [],
        r0=parts.r0 if parts else None,
        formula=formula_of(invasion) if invasion and parts else None,
        elasticities=dict(zip(plant.params, relative.tolist(), strict=False)),
        stochastic_r0=attempt(stochastic_r0, plant, x0, **fixed) if noisy else None,
        growth=growth,
        hopf=_valid_hopf(plant, rests or [], fixed),
        notes=tuple(dict.fromkeys([*notes, *(growth.notes if growth else ())])),
        floquet=periodic,
    )


def _periodic_verdict(found: Floquet) -> str:
    if found.almost_sure is None and found.exponent > 0:
        return "From cycle to cycle, the mean of a small outbreak grows."
    rate = found.exponent if found.almost_sure is None else found.almost_sure
    if abs(rate) * found.period <= 1e-9:
        return "The plant is at its threshold: the linearisation cannot tell whether a small outbreak grows."
    if rate > 0:
        return "From cycle to cycle, a small outbreak grows."
    if found.exponent > 0:
        return "From cycle to cycle, a small outbreak dies out because of the noise, though its mean grows."
    return "From cycle to cycle, a small outbreak dies out. It may still grow for a part of each."


def _periodic_rows(found: Floquet) -> list[tuple[str, str]]:
    exponents = f"{found.exponent:.6g}"
    if found.almost_sure != found.exponent:
        named = {"mean": found.exponent, "mean square": found.mean_square, "almost sure": found.almost_sure}
        exponents = ", ".join(f"{name} {value:.6g}" for name, value in named.items() if value is not None)
    spans = {name: dict.fromkeys(f"{x:.5g}" for x in (y.min(), y.max())) for name, y in found.disease_free.items()}
    return [
        ("Period", f"{found.period:.7g}"),
        ("Periodic R0", "" if found.r0 is None else f"{found.r0:.6g}"),
        ("Floquet exponent", exponents),
        ("Without infection", _listing([f"{name} = {' to '.join(ends)}" for name, ends in spans.items()])),
    ]


def _valid_hopf(plant: Plant, rests: list[Equilibrium], fixed: dict[str, Any]) -> HopfReduction | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpictrlWarning)
        for each in rests:
            try:
                if each.eigenvalues.imag.any() and (reduction := stochastic_hopf(plant, at=each, **fixed)).valid:
                    return reduction if reduction.most_likely != 0 else None
            except InputError:
                continue
    return None


def _listing(items: list[str]) -> str:
    more = [f"and {len(items) - _MOST_SHOWN} more"] if len(items) > _MOST_SHOWN else []
    return ", ".join(items[:_MOST_SHOWN] + more)


def _total_text(plant: Plant, total: dict[str, float]) -> str:
    return expression_text(sp.Add(*(sp.Rational(f"{w:.6g}") * symbol(name) for name, w in total.items())), plant.states)


def _equilibrium_text(rest: Equilibrium) -> str:
    state = _listing([f"{name} = {value:.7g}" for name, value in rest.state.items()])
    values = [f"{z.real:.4g}" + (f" ± {z.imag:.4g}i" if z.imag else "") for z in rest.eigenvalues if z.imag >= 0]
    family = "" if rest.isolated else ", one of a continuum"
    return f"{state}: {rest.stability}{family}; eigenvalues {_listing(values) or 'none'}"


def _hopf_text(hopf: HopfReduction) -> str:
    likeliest = "amplitudes grow" if hopf.most_likely is None else f"most likely amplitude {hopf.most_likely:.4g}"
    return f"period {2 * np.pi / hopf.eigenvalue.imag:.4g}, {likeliest}"
