"""An extended Kalman filter, derived from a plant and written as the parts of a law.

Between reports the mean m and the covariance P of the filter's variables follow

    dm/dt = f(m, u),    dP/dt = A P + P Aᵀ + G Gᵀ,    A = ∂f/∂x at m.

The variables are the states, the logarithms of the tracked parameters, the streams' tallies, and a slot for each report
that is on its way. When a report is measured, the filter's own prediction of it goes into a slot, where it stays
correlated with the state. When the report is published, it is an observation of that slot. So the filter runs in the
present, and a late report corrects today's state as far as the two are still correlated (stochastic cloning). On a
linear plant with normal errors this is the exact conditional law.
"""

import itertools
import math
from collections.abc import Collection, Mapping

import numpy as np
import sympy as sp

from epictrl.errors import InputError
from epictrl.loop.known_past import KnownPast
from epictrl.loop.law import Array, Jump, law_symbol
from epictrl.loop.streams import Stream
from epictrl.model import Plant, symbol
from epictrl.model.calculus import gradient
from epictrl.model.calendar import Calendar
from epictrl.model.counting import Count
from epictrl.model.functions import Maximum

MAX_VARIABLES = 48

_LEAST_KEPT = sp.Rational(1, 10)
"""One report lowers a compartment or a count to this share of itself at most, so it stays positive."""
_LEAST_RELATIVE_VARIANCE = sp.Rational(1, 10**10)
"""Of a report. An exact one of what is already known would otherwise divide rounding errors by each other."""
_TINY = sp.Rational(1, 10**200)


class KalmanFilter:
    """Attributes:
    params: The numbers of the filter.
    meanings: What stands in the filter for each of the model's states and parameters.
    integrators, held, jumps: As in a `Law`.
    """

    def __init__(
        self,
        model: Plant,
        streams: Mapping[str, Stream],
        calendar: Calendar,
        wander: Mapping[str, float],
        spread: Mapping[str, float],
        doubt: float,
        prior: KnownPast | None = None,
        stated: Collection[str] = (),
    ) -> None:
        """The streams are published by `calendar`. `wander` names the tracked parameters, and `spread` has the
        standard deviations at the model's start. A `prior` replaces both for what it draws, but for the spreads that
        were `stated`. It also says what the reports on their way count, so these are heeded from the first."""
        self._knows_past = prior is not None
        self._model, self._streams, self._calendar = model, streams, calendar
        self.params: dict[sp.Symbol, float] = {}
        self._counts = {name: stream.count(name, model) for name, stream in streams.items()}
        self._logs = {name: symbol(f"log:{name}") for name in wander}
        tallies = [tally for count in self._counts.values() for tally in count.tallies]
        self._moving = [*map(symbol, model.states), *self._logs.values(), *tallies]
        on_the_way = {name: _whole_periods(stream) + 1 for name, stream in streams.items()}
        if (size := len(self._moving) + sum(on_the_way.values())) > MAX_VARIABLES:
            raise InputError(
                f"The filter would follow {size:,} states, parameters and reports on their way, past the limit of "
                f"{MAX_VARIABLES}. Give Estimated a smaller model=, or report less often."
            )
        self._slots = {name: [symbol(f"slot:{name}:{k}") for k in range(count)] for name, count in on_the_way.items()}
        self._variables = [*self._moving, *itertools.chain(*self._slots.values())]

        self._in_variables = {
            symbol(name): self._number(name, value) * sp.exp(self._logs.get(name, 0))
            for name, value in model.params.items()
        }
        self._at_mean = {each: self.mean(each) for each in self._moving}
        self._at_mean |= {symbol(name): Maximum(self.mean(symbol(name)), 0) for name in model.compartments}
        self.meanings = {symbol(name): self.estimate(symbol(name)) for name in (*model.states, *model.params)}

        starts = self._starts(spread)
        if prior:
            starts |= self._starts_from(self._draws_of(prior), {self._logs.get(x, symbol(x)) for x in stated})
        rates = self._rates(wander, doubt)
        self.integrators = {name: (starts.get(name, sp.S.Zero), rate) for name, rate in rates.items()}
        stored = [*map(self.mean, self._variables), *itertools.starmap(self._covariance, self._pairs())]
        self.held = {name: starts.get(name, sp.S.Zero) for name in stored if name not in rates}
        self.jumps = [*map(self._measuring, streams), *map(self._correcting, streams)]

    def mean(self, variable: sp.Symbol) -> sp.Symbol:
        return law_symbol(f"filter:mean:{variable}")

    def estimate(self, expression: sp.Expr) -> sp.Expr:
        """Of an expression in the model's states and parameters."""
        return expression.xreplace(self._in_variables).xreplace(self._at_mean)

    def deviation(self, expression: sp.Expr) -> sp.Expr:
        """The standard deviation of that estimate, to first order."""
        slopes = self._slopes(expression)
        return sp.sqrt(Maximum(self._between(slopes, slopes), 0))

    def _number(self, name: str, value: float) -> sp.Symbol:
        self.params[own := law_symbol(f"filter:{name}")] = value
        return own

    def _covariance(self, first: sp.Symbol, second: sp.Symbol) -> sp.Symbol:
        return law_symbol("filter:covariance:{},{}".format(*sorted([first.name, second.name])))

    def _pairs(self) -> list[tuple[sp.Symbol, sp.Symbol]]:
        return list(itertools.combinations_with_replacement(self._variables, 2))

    def _slopes(self, expression: sp.Expr) -> dict[sp.Symbol, sp.Expr]:
        """The derivatives by the variables that are not 0, at the mean."""
        slopes = gradient(sp.S(expression).xreplace(self._in_variables), self._variables)
        return {each: x.xreplace(self._at_mean) for each, x in zip(self._variables, slopes, strict=True) if x != 0}

    def _between(self, first: Mapping[sp.Symbol, sp.Expr], second: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
        """The covariance of two linear combinations of the variables."""
        return sp.Add(*(x * y * self._covariance(a, b) for a, x in first.items() for b, y in second.items()))

    def _starts(self, spread: Mapping[str, float]) -> dict[sp.Symbol, sp.Expr]:
        """Of the means and variances that are not 0."""
        model = self._model
        starts = {
            self.mean(symbol(name)): self._number(f"start:{name}", value)
            for name, value in zip(model.states, model.start().tolist(), strict=True)
        }
        for name, deviation in spread.items():
            variable = self._logs.get(name, symbol(name))
            scale = abs(model.params[name]) if name in self._logs else 1.0
            starts[self._covariance(variable, variable)] = self._number(f"variance:{name}", (deviation / scale) ** 2)
        return starts

    def _draws_of(self, prior: KnownPast) -> dict[sp.Symbol, Array]:
        """Of the variables that the prior knows."""
        model, drawn = self._model, prior.drawn
        states = {name: drawn[name] for name in model.states if name in drawn}
        totals = {name: drawn[name] for name, stages in model.stages.items() if name in drawn and {*stages} - {*states}}
        found = {symbol(name): values for name, values in (states | model.in_stages(totals)).items()}
        for name, log in self._logs.items():
            if name in drawn and (drawn[name] / model.params[name] > 0).all():
                found[log] = np.log(drawn[name] / model.params[name])
        for name, stream in self._streams.items():
            latest_first = prior.early_reports(name, stream).T[::-1] * _share(stream)
            found |= dict(zip(self._slots[name], latest_first, strict=False)) | dict(prior.carried(name, stream))
        return found

    def _starts_from(self, draws: Mapping[sp.Symbol, Array], stated: Collection[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
        """Their means, and the covariances of all but the `stated` ones."""
        if not draws:
            return {}
        values = np.array(np.broadcast_arrays(*draws.values()))
        covariances = np.atleast_2d(np.cov(values, bias=True))
        starts = {self.mean(each): sp.Float(mean) for each, mean in zip(draws, values.mean(axis=1), strict=True)}
        for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(draws), 2):
            if a not in stated and b not in stated:
                starts[self._covariance(a, b)] = sp.Float(covariances[i, j])
        return starts

    def _rates(self, wander: Mapping[str, float], doubt: float) -> dict[sp.Symbol, sp.Expr]:
        model = self._model
        # Each flow changes its two ends, and the tallies that count it.
        effects = [{symbol(end): flow.effect(end) for end in (flow.source, flow.target) if end} for flow in model.flows]
        drift = dict.fromkeys(self._moving, sp.S.Zero)
        for count in self._counts.values():
            for name, tally in count.tallies.items():
                drift[name] += 0 if tally.rate is None else tally.rate
                for number in tally.flows:
                    effects[number][name] = 1

        noises: dict[str, dict[sp.Symbol, sp.Expr]] = {}
        for number, (flow, effect) in enumerate(zip(model.flows, effects, strict=True)):
            parts = dict(flow.noise)
            if doubt and flow.new_infection:
                parts[f"doubt:{number}"] = self._number("doubt:", doubt) * flow.rate
            for variable, sign in effect.items():
                drift[variable] += sign * flow.rate
                for name, part in parts.items():
                    column = noises.setdefault(name, {})
                    column[variable] = column.get(variable, 0) + sign * self.estimate(part)
        noises |= {
            f"wander:{name}": {log: self._number(f"wander:{name}", wander[name])} for name, log in self._logs.items()
        }

        rates = {self.mean(variable): self.estimate(rate) for variable, rate in drift.items()}
        slopes = {variable: self._slopes(drift.get(variable, 0)) for variable in self._variables}
        for a, b in self._pairs():
            if a in drift:
                shared = sp.Add(*(column[a] * column[b] for column in noises.values() if a in column and b in column))
                rates[self._covariance(a, b)] = (
                    self._between(slopes[a], {b: 1}) + self._between({a: 1}, slopes[b]) + shared
                )
        return rates

    def _measuring(self, name: str) -> Jump:
        """Move the stream's slots on by one, put the prediction in the first, and begin a new count."""
        stream, count, slots = self._streams[name], self._counts[name], self._slots[name]
        share = self._number(f"fraction:{name}", _share(stream))
        replaced = {slots[0]: share * count.expression, **dict(zip(slots[1:], slots, strict=False))}
        replaced |= dict.fromkeys(_restarted(count), sp.S.Zero)
        at_slots = {slot: self.mean(slot) for slot in slots}
        changes = {self.mean(each): self.estimate(new).xreplace(at_slots) for each, new in replaced.items()}
        slopes = {each: self._slopes(replaced.get(each, each)) for each in self._variables}
        for a, b in self._pairs():
            if a in replaced or b in replaced:
                changes[self._covariance(a, b)] = self._between(slopes[a], slopes[b])
        return Jump(stream.period, max(_first_informative(stream) - stream.delay, 0.0), changes)

    def _correcting(self, name: str) -> Jump:
        """Kalman's update, by the report of the oldest slot."""
        stream, slot, report = self._streams[name], self._slots[name][-1], symbol(name)
        factor = stream.weekday_factor(self._calendar)
        expected, doubt = factor * self.mean(slot), factor**2 * Maximum(self._covariance(slot, slot), 0)
        total = doubt + self._error_variance(name, expected, doubt)
        total += _LEAST_RELATIVE_VARIANCE * (expected**2 + report**2) + _TINY
        gains = {each: factor * self._covariance(each, slot) / total for each in self._variables}

        changes = {self.mean(each): self.mean(each) + gain * (report - expected) for each, gain in gains.items()}
        # Raising a mean adds to its error. Left unsaid, that would make people out of nothing, in a total held certain.
        raised = dict.fromkeys(self._variables, sp.S.Zero)
        for each in self._never_negative():
            mean = self.mean(each)
            kept = Maximum(changes[mean], _LEAST_KEPT * Maximum(mean, 0))
            changes[mean], raised[each] = kept, kept - changes[mean]
        for a, b in self._pairs():
            learnt = gains[a] * factor * self._covariance(b, slot)
            changes[self._covariance(a, b)] = self._covariance(a, b) - learnt + raised[a] * raised[b]
        return Jump(stream.period, 0.0 if self._knows_past else _first_informative(stream), changes)

    def _never_negative(self) -> list[sp.Symbol]:
        """The compartments, the tallies of flows, and the slots of streams that count those."""
        counts = self._counts.values()
        found = [*map(symbol, self._model.compartments)]
        found += [name for count in counts for name, tally in count.tallies.items() if tally.flows]
        given = [name for name, value in self._model.param_values.items() if value > 0]
        positive = {each: sp.Dummy(positive=True) for each in (*found, *given)}
        for name, count in self._counts.items():
            found += self._slots[name] if count.expression.xreplace(positive).is_positive else []
        return found

    def _error_variance(self, name: str, expected: sp.Expr, doubt: sp.Expr) -> sp.Expr:
        """That of the report about its mean, averaged over what the mean may be. A count's is at least 1/2."""
        stream, square = self._streams[name], expected**2 + doubt
        if stream.dispersion:
            return Maximum(expected, sp.S.Half) + self._number(f"excess:{name}", 1 / stream.dispersion) * square
        if stream.samples:
            return Maximum(expected - square / stream.samples, sp.S.Half)
        if stream.noise:
            return self._number(f"noise:{name}", stream.noise**2) * square
        return self._number(f"error:{name}", (stream.error or 0.0) ** 2)


def _share(stream: Stream) -> float:
    """A report's mean, over what it counts."""
    return stream.usual_fraction * (stream.samples or 1)


def _restarted(count: Count) -> list[sp.Symbol]:
    return list(count.tallies) if count.kind == "new" else []


def _whole_periods(stream: Stream) -> int:
    """In the delay."""
    return math.floor(stream.delay / stream.period + 1e-9)


def _first_informative(stream: Stream) -> float:
    """When the first report of t >= 0 is published."""
    return stream.period * math.ceil(stream.delay / stream.period - 1e-9)
