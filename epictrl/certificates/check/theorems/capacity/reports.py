"""The chance that a noisy report is ever much too low.

Proof: docs/capacity.md, "Reporting noise".
"""

import math
from fractions import Fraction

from epictrl.certificates.check.theorems.capacity.outbreak import Outbreak
from epictrl.exact.intervals import End, Interval
from epictrl.exact.rationals import rational

_UNDER_ROOT_OF_TWO_PI = Fraction(5, 2)


def error_variance(outbreak: Outbreak) -> Interval:
    """s² = ln(1 + v), which is between v / (1 + v) and v. That is the sharper range where v is tiny."""
    v = rational(outbreak.loop.observation.noise) ** 2
    return Interval.of(1 + v).log() & Interval(v / (1 + v), v)


def chance_of_error_below(outbreak: Outbreak, least: float) -> End:
    """That any factor on a report is below `least`, up to t_final."""
    seen = outbreak.loop.observation
    if not outbreak.errors:
        return Fraction(0)
    variance = error_variance(outbreak)
    shortfall = -(Interval.of(least).log() + variance * Interval.of(Fraction(1, 2)))
    z = (shortfall * variance.sqrt().reciprocal()).low
    if outbreak.t_final is None or z <= 0:
        return Fraction(1)
    draws = math.floor(outbreak.t_final / (outbreak.period or rational(seen.period))) + 1
    tail = rational(Interval.of(-z * z / 2).exp().high) / (_UNDER_ROOT_OF_TWO_PI * rational(z))
    return min(len(outbreak.errors) * draws * tail, Fraction(1))
