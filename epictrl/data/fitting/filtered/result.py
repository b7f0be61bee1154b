"""`FilterFit`: draws from the posterior, as a `Fit`."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from epictrl.data.fitting.filtered.priors import Priors
from epictrl.data.fitting.posterior import Posterior
from epictrl.data.fitting.result import Fit
from epictrl.estimation.sampler import Chains, diagnostics
from epictrl.loop.law import Array

if TYPE_CHECKING:
    from epictrl.plotting.fit_plots import Curve


@dataclass(frozen=True, eq=False, repr=False)
class FilterFit(Fit):
    """Its estimates are the posterior's medians, and its intervals are credible intervals."""

    _chains: Chains = field(kw_only=True)
    _priors: Priors = field(kw_only=True)
    _thinned: Posterior = field(kw_only=True)
    _log_likelihood: float = field(kw_only=True)

    @functools.cached_property
    def draws(self) -> dict[str, Array]:
        """Each estimate and estimated dispersion, by chain and draw, as ArviZ takes them."""
        return self._priors.named(self._chains.walkers.points)

    @functools.cached_property
    def diagnostics(self) -> pd.DataFrame:
        """For each of `draws`: `r_hat`, which is near 1 if the chains agree, and `ess`, their effective number."""
        r_hat, effective = diagnostics(self._chains.walkers.points)
        return pd.DataFrame({"r_hat": r_hat, "ess": effective}, index=list(self.draws))

    @property
    def particles(self) -> int:
        return self._chains.particles

    @functools.cached_property
    def _values(self) -> tuple[Array, Array]:
        """The unknowns and the dispersions, with a row for each draw."""
        return self._priors.at(np.concatenate(self._chains.walkers.points))

    @property
    def params(self) -> dict[str, float]:
        unknowns = self._problem.unknowns
        # Rounded as those of the plant are.
        medians = unknowns.values(unknowns.coordinates(np.median(self._values[0], axis=0)))
        return dict(zip(unknowns.names, medians.tolist(), strict=True))

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        low, high = np.quantile(self._values[0], [(1 - self.level) / 2, (1 + self.level) / 2], axis=0).tolist()
        return dict(zip(self._problem.unknowns.names, zip(low, high, strict=True), strict=True))

    @property
    def correlation(self) -> pd.DataFrame:
        unknowns = self._problem.unknowns
        return pd.DataFrame(unknowns.coordinates(self._values[0]), columns=list(unknowns.names)).corr().fillna(0.0)

    @property
    def dispersion(self) -> dict[Any, float]:
        columns = (series.quantity.column for series in self._problem.series)
        return dict(zip(columns, np.median(self._values[1], axis=0).tolist(), strict=True))

    @property
    def log_likelihood(self) -> float:
        return self._log_likelihood

    @functools.cached_property
    def _means(self) -> list[Array]:
        return self._thinned.courses(self._problem.series, np.empty(0))[1].means

    @property
    def predicted(self) -> pd.DataFrame:
        return self._problem.by_time([means.mean(axis=0) for means in self._means])

    def _settings(self, normals: Array) -> dict[str, Array]:
        values, unknowns = self._values[0], self._problem.unknowns
        rows = np.minimum(special.ndtr(normals[:, :1].sum(axis=1)) * len(values), len(values) - 1).astype(int)
        return unknowns.settings(unknowns.coordinates(values[rows]))

    def _posterior(self) -> Posterior:
        return self._thinned

    def _curves(self) -> list[Curve]:
        from epictrl.plotting.fit_plots import Curve

        curves, reports = [], self._thinned.reports(self._problem.series, self._means)
        for series, means, counts in zip(self._problem.series, self._means, reports, strict=True):
            band = np.quantile(counts, [(1 - self.level) / 2, (1 + self.level) / 2], axis=0)
            quantity, labels = series.quantity, self._problem.timeline.labels(series.rows)
            observed = pd.Series(series.counts, labels)
            curves.append(Curve(quantity.heading, quantity.text, observed, labels, means.mean(axis=0), *band))
        return curves

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"method": "filter", "particles": self.particles}

    def _lines(self) -> list[str]:
        shares = {"estimate": 0.5, "low": (1 - self.level) / 2, "high": (1 + self.level) / 2}
        rows = {name: np.quantile(draws, list(shares.values())) for name, draws in self.draws.items()}
        table = pd.DataFrame.from_dict(rows, orient="index", columns=list(shares)).join(self.diagnostics)
        formats = {"r_hat": "{:.2f}".format, "ess": "{:.0f}".format}
        chains, draws = self._chains.walkers.seeds.shape
        lines = [
            self._headline("a particle filter"),
            *([table.to_string(float_format="{:.5g}".format, formatters=formats)] if rows else []),
            f"log-likelihood {self.log_likelihood:.1f}; {chains} chains of {draws:,}, {self.particles:,} particles",
        ]
        for quantity in (series.quantity for series in self._problem.series):
            if quantity.weekdays and not quantity.observed.stream.weekdays:
                factors = ", ".join(f"{factor:.2f}" for factor in quantity.weekdays)
                lines.append(f"Weekday factors of {quantity.column!r}, from Monday: {factors}")
        return lines
