"""The kernel that sets particles against counts. It works on the simulator's blocks, between its steps."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import sympy as sp

from epictrl.estimation.likelihoods import Likelihood
from epictrl.estimation.particles.job import COUNT, DISPERSION, FACTOR, FIRST_READING, MISFIT
from epictrl.native.cache import address_of
from epictrl.native.compiler import kernel_code
from epictrl.native.series import minus_log
from epictrl.native.values import Value
from epictrl.native.vectors import Emitter
from epictrl.simulation import layout
from epictrl.simulation.kernel.frame import Frame
from epictrl.simulation.storage import Loop


class GaugeForm(NamedTuple):
    """A count's mean is `expression`, less the row `baseline` if there is one.

    Where a count begins, the `restarted` tallies are set to 0, and the baseline to the expression.
    """

    expression: sp.Expr
    restarted: tuple[sp.Symbol, ...]
    baseline: sp.Symbol | None
    likelihood: Likelihood


def weigher_address(loop: Loop, gauges: tuple[GaugeForm, ...], read: tuple[sp.Expr, ...]) -> int:
    """The phase `READ` writes the values of `read`, and then each gauge's mean."""

    def body(emitter: Emitter, phase: Value, lanes: Value, *pointers: Value) -> None:
        count, factor, dispersion = (emitter.load_uniform(pointers[-1], k) for k in (COUNT, FACTOR, DISPERSION))
        phases: list[Callable[[Frame], None]] = [functools.partial(_read, gauges, read)]
        for gauge in gauges:
            phases += [functools.partial(_weigh, gauge, count, factor, dispersion), functools.partial(_begin, gauge)]
        for code, emit in enumerate(phases):
            with emitter.when(phase.equals(code)):
                frame = Frame(loop, emitter, *pointers)
                with emitter.loop(lanes, emitter.width) as (lane, _):
                    frame.move_to(lane)
                    emit(frame)

    key = (loop.blueprint, tuple((*gauge[:-1], repr(gauge.likelihood)) for gauge in gauges), read)
    return address_of(__name__, key, lambda: kernel_code(body, layout.WIDTH))


def _mean(gauge: GaugeForm, frame: Frame) -> Value:
    value: Value = frame.emitter.spread(frame.here.plant(gauge.expression))
    return value if gauge.baseline is None else value - frame[gauge.baseline]


def _read(gauges: tuple[GaugeForm, ...], read: tuple[sp.Expr, ...], frame: Frame) -> None:
    """A particle that has failed reads NaN."""
    sound = frame[layout.FAILED_AT].equals(math.inf)
    values = [*map(frame.here.plant, read), *(_mean(gauge, frame) for gauge in gauges)]
    for row, value in enumerate(values, FIRST_READING):
        frame.write_scratch(row, frame.emitter.select(sound, value, math.nan))


def _weigh(gauge: GaugeForm, count: Value, factor: Value, dispersion: Value, frame: Frame) -> None:
    emitter, mean = frame.emitter, _mean(gauge, frame) * factor
    sound = frame[layout.FAILED_AT].equals(math.inf) & (emitter.absolute(mean) < layout.BLOW_UP)
    mean = gauge.likelihood.possible_mean(mean, emitter)
    misfit = gauge.likelihood.misfit(lambda ratio: -minus_log(ratio), count, mean, dispersion)
    frame.write_scratch(MISFIT, frame.read_scratch(MISFIT) + emitter.select(sound, misfit, math.inf))


def _begin(gauge: GaugeForm, frame: Frame) -> None:
    if gauge.baseline is not None:
        frame[gauge.baseline] = frame.here.plant(gauge.expression)
    for tally in gauge.restarted:
        frame[tally] = frame.emitter.constant(0)
