"""Demographic noise: a flow moves a Poisson number of individuals in each step (tau-leaping).

For large counts this is rate h + sqrt(rate) dB. For small ones that Gaussian would run flows backwards and revive
outbreaks that have ended. Each count is the Poisson quantile of the step's own normal, so compared runs stay paired.
"""

import math

from epictrl.native.series import exponential, polynomial
from epictrl.native.values import Value
from epictrl.native.vectors import Emitter

_EXACT_BELOW = 10.0
_MOST_EXACT_COUNT = 48

# Abramowitz and Stegun 26.2.17: the normal tail to 7.5e-8, and to 0.2% of itself as far as 5 sigma.
_TAIL_SCALE = 0.2316419
_TAIL_SERIES = (0.0, 0.319381530, -0.356563782, 1.781477937, -1.821255978, 1.330274429)


def counted(emitter: Emitter, amount: Value, source: Value | None, target: Value | None, normal: Value) -> Value:
    """A random amount with the mean `amount`. A compartment that holds less than one gives all or nothing."""
    one = emitter.constant(1)
    units = [one if end is None else emitter.minimum(end, 1) for end in (source, target)]
    unit = emitter.select(amount < 0, units[1], units[0])
    mean = emitter.absolute(amount) / unit
    countable = mean < 2.0**52
    count = emitter.subroutine(_poisson_quantile, emitter.select(countable, mean, 0), normal)
    return emitter.select(countable, emitter.select(amount < 0, -unit, unit) * count, amount)


def _poisson_quantile(emitter: Emitter, mean: Value, z: Value) -> Value:
    # Cornish and Fisher's expansion. Rounding adds 1/12 to the variance, and the skew 1/18.
    spread = emitter.sqrt(emitter.maximum(mean - (1 / 12 + 1 / 18), 0))
    large = emitter.maximum(emitter.floor(mean + spread * z + (z * z - 1) * (1 / 6) + 0.5), 0)
    small = emitter.variable(emitter.constant(0))
    few = mean < _EXACT_BELOW
    with emitter.when((few & (mean > 0)).any()):
        mean = emitter.select(few, mean, 0)
        tail = polynomial(1 / (1 + emitter.absolute(z) * _TAIL_SCALE), _TAIL_SERIES)
        tail = tail * exponential(emitter, z * z * -0.5) * (1 / math.sqrt(2 * math.pi))
        chance = emitter.variable(exponential(emitter, -mean))
        left = emitter.variable(emitter.select(z < 0, tail, 1 - tail) - emitter.load(chance, 0))
        with emitter.loop(_MOST_EXACT_COUNT) as (_, leave_if):
            more = (emitter.load(left, 0) > 0) & (mean > 0)
            leave_if(~more.any())
            count = emitter.load(small, 0) + emitter.select(more, 1, 0)
            emitter.store(small, 0, count)
            emitter.store(chance, 0, emitter.load(chance, 0) * mean / emitter.maximum(count, 1))
            emitter.store(left, 0, emitter.load(left, 0) - emitter.load(chance, 0))
    return emitter.select(few, emitter.load(small, 0), large)
