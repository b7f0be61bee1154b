"""`Analysis`: what `analyse` found, and how it reads."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from epictrl.analysis.averaging import averaged
from epictrl.analysis.equilibria.carriers import carriers_of
from epictrl.analysis.equilibria.equilibrium import Equilibrium
from epictrl.analysis.invasion import is_hybrid
from epictrl.analysis.long_run.hopf import HopfReduction
from epictrl.analysis.system import System
from epictrl.analysis.thresholds.floquet import Floquet
from epictrl.analysis.thresholds.growth import GrowthRates
from epictrl.model import Plant, symbol
from epictrl.model.display import expression_text

_WIDTH = 110
_MOST_SHOWN = 8


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """What `analyse` found. A part that does not exist for the plant is None or empty, and `notes` says why."""

    plant: Plant
    totals: list[dict[str, float]] = field(default_factory=list)
    equilibria: list[Equilibrium] = field(default_factory=list)
    r0: float | None = None
    formula: sp.Expr | None = None
    elasticities: dict[str, float] = field(default_factory=dict)
    stochastic_r0: float | None = None
    growth: GrowthRates | None = None
    hopf: HopfReduction | None = None
    notes: tuple[str, ...] = ()
    floquet: Floquet | None = None
    disease_free: dict[str, float] | None = None

    @property
    def verdict(self) -> str:
        """What becomes of a few cases, in a sentence or two; empty where the plant has no growth rates."""
        if self.growth is None:
            return "" if self.floquet is None else _periodic_verdict(self.floquet)
        rates = self.growth
        if math.isnan(rates.almost_sure):
            return "The mean of a small outbreak grows." if rates.mean > 0 else "A small outbreak dies out."
        if abs(rates.almost_sure) <= max(2 * rates.almost_sure_error, 1e-12):
            return "The plant is at its threshold: the linearisation cannot tell whether a small outbreak grows."
        outbreak = "A small outbreak" if self.floquet is None else "From cycle to cycle, a small outbreak"
        if rates.almost_sure > 0:
            return f"{outbreak} grows."
        cause = "on almost every path" if is_hybrid(self.plant) else "because of the noise"
        text = f"{outbreak} dies out" + (f" {cause}, though its mean grows." if rates.mean > 0 else ".")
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
            several = carriers_of(averaged(System(self.plant, time=0.0))).sum() > 1
            remark = " (a heuristic, with several infected states)" if several else ""
            rows.append(("R_S, with noise", f"{self.stochastic_r0:.7g}{remark}"))
        if self.growth is not None:
            rows.append(("Growth rates", _growth_text(self.growth)))
        if self.floquet is not None:
            rows += _periodic_rows(self.floquet, with_thresholds=self.growth is None)
        elif self.disease_free is not None and not self.equilibria:
            rows.append(("Disease-free state", _state_text(self.plant, self.disease_free)))
        rows.append(("Conserved", _listing([_total_text(self.plant, total) for total in self.totals])))
        for each in self.equilibria:
            label = "Disease-free state" if each.disease_free else "Endemic state"
            rows.append((label if self.plant.infected else "Equilibrium", _equilibrium_text(self.plant, each)))
        if self.hopf is not None:
            rows.append(("Oscillation", _hopf_text(self.hopf)))
        return [(label, text) for label, text in rows + [("Note", note) for note in self.notes] if text]

    def __repr__(self) -> str:
        return "\n".join(
            textwrap.fill(text, _WIDTH, initial_indent=f"{label:<20}", subsequent_indent=" " * 20)
            for label, text in self.rows
        )


def _growth_text(rates: GrowthRates) -> str:
    named = {"mean": rates.mean, "mean square": rates.mean_square, "almost sure": rates.almost_sure}
    # Rounding leaves a speck where a rate is 0.
    speck = 1e-14 * max(abs(value) for value in (0.0, *named.values()) if math.isfinite(value))
    shown = {
        name: f"{0 if abs(value) <= speck else value:.6g}" for name, value in named.items() if not math.isnan(value)
    }
    if rates.almost_sure_error:
        shown["almost sure"] = f"{rates.almost_sure:.4g} ± {rates.almost_sure_error:.1g}"
    return ", ".join(f"{name} {value}" for name, value in shown.items())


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


def _periodic_rows(found: Floquet, *, with_thresholds: bool) -> list[tuple[str, str]]:
    exponents = f"{found.exponent:.6g}"
    if found.almost_sure != found.exponent:
        named = {"mean": found.exponent, "mean square": found.mean_square, "almost sure": found.almost_sure}
        exponents = ", ".join(f"{name} {value:.6g}" for name, value in named.items() if value is not None)
    spans = {name: dict.fromkeys(f"{x:.5g}" for x in (y.min(), y.max())) for name, y in found.disease_free.items()}
    thresholds = [("Periodic R0", "" if found.r0 is None else f"{found.r0:.6g}"), ("Floquet exponent", exponents)]
    return [
        ("Period", f"{found.period:.7g}"),
        *(thresholds if with_thresholds else ()),
        ("Without infection", _listing([f"{name} = {' to '.join(ends)}" for name, ends in spans.items()])),
    ]


def _listing(items: list[str]) -> str:
    more = [f"and {len(items) - _MOST_SHOWN} more"] if len(items) > _MOST_SHOWN else []
    return ", ".join(items[:_MOST_SHOWN] + more)


def _total_text(plant: Plant, total: dict[str, float]) -> str:
    for name, stages in plant.stages.items():
        if stages[0] in total and all(total.get(stage) == total[stages[0]] for stage in stages):
            total = {name: total[stages[0]]} | {each: w for each, w in total.items() if each not in stages}
    terms = (sp.Rational(f"{w:.6g}") * symbol(name) for name, w in total.items())
    return expression_text(sp.Add(*terms), list(dict.fromkeys([*plant.typed_states, *plant.states])))


def _state_text(plant: Plant, state: Mapping[str, float]) -> str:
    return _listing([f"{name} = {state[name]:.7g}" for name in plant.typed_states])


def _equilibrium_text(plant: Plant, rest: Equilibrium) -> str:
    state = _state_text(plant, rest.state)
    values = [f"{z.real:.4g}" + (f" ± {z.imag:.4g}i" if z.imag else "") for z in rest.eigenvalues if z.imag >= 0]
    family = "" if rest.isolated else ", one of a continuum"
    return f"{state}: {rest.stability}{family}; eigenvalues {_listing(values) or 'none'}"


def _hopf_text(hopf: HopfReduction) -> str:
    likeliest = "amplitudes grow" if hopf.most_likely is None else f"most likely amplitude {hopf.most_likely:.4g}"
    return f"period {2 * np.pi / hopf.eigenvalue.imag:.4g}, {likeliest}"
