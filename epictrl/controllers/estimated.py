"""Any state feedback, acting on a filter's estimate."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from epictrl.controllers.base import Controller, controller_from_dict
from epictrl.controllers.steps import in_two_steps
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.estimation.kalman import KalmanFilter
from epictrl.loop.known_past import KnownPast
from epictrl.loop.law import Array, Law
from epictrl.loop.observation import Observation
from epictrl.loop.streams import Stream
from epictrl.model import Feature, Plant, checks, symbol
from epictrl.model.calendar import Moment
from epictrl.model.plant import Start, check_plant

_WANDER = 0.02
_PARAMETER_SPREAD = 0.3
_DOUBT_WITHOUT_NOISE = 0.2


@runtime_checkable
class _Predictive(Protocol):
    """A controller that predicts with the model, and so has a use for all that the filter knows."""

    def law_on_estimates(self, model: Plant, tracked: Sequence[str]) -> Law:
        """Its callback is given the states and the tracked parameters, and then the standard deviation of each."""


@runtime_checkable
class _Pending(Protocol):
    """A controller that is yet to be designed, as `Design` is."""

    def check(self, plant: Plant, simulation: Mapping[str, Any]) -> None: ...
    def build(self, plant: Plant, simulation: Mapping[str, Any]) -> Controller: ...


@dataclass(frozen=True, eq=False, repr=False)
class Estimated(Controller):
    """A controller that is given an estimate of today's state, in place of the reports.

    An extended Kalman filter is derived from the plant and the observation, and compiled into the loop. It makes up for
    delays and under-reporting, and fills in the states that nobody reports. A run logs, for each state and tracked
    parameter x, the signals `x_estimate`, `x_sd` and `x_error`.

    Args:
        controller: Any controller that reads the state.
        model: The plant that the filter and the controller believe in. By default the plant itself, at its nominal
            parameters and start.
        track: Parameters to estimate too; or for each, how fast it wanders, as a relative standard deviation per
            root of time (by default 0.02). A law that reads one is given the estimate, and MPC plans with it.
        spread: Standard deviations at the start. By default each infected state has that of the total infected, a
            tracked parameter 30% of its value, and the others none. From a nowcast, they are those of its draws.
        doubt: A relative white noise that the filter adds to each flow of new infections, for what the model gets
            wrong. By default 0.2 for a model without noise, which would otherwise stop heeding the reports, and else 0.
    """

    controller: Controller
    model: Plant | None = None
    track: Sequence[str] | Mapping[str, float] | None = None
    spread: Mapping[str, float] | None = None
    doubt: float | None = None

    def __post_init__(self) -> None:
        inner: Any = controller_from_dict(self.controller) if isinstance(self.controller, Mapping) else self.controller
        if isinstance(inner, _Pending):
            raise InputError("This controller is yet to be designed. Write Design(Estimated, controller=Design(...)).")
        if not isinstance(inner, Controller) or isinstance(inner, Estimated):
            raise InputError(f"Estimated wraps one controller of the state, such as MPC(...), not {shorten(inner)}.")
        model = Plant(**self.model) if isinstance(self.model, Mapping) else self.model
        track = self.track
        track = track if isinstance(track, Mapping) else dict.fromkeys(checks.texts(track, "track"), _WANDER)
        self._set(
            controller=inner,
            model=None if model is None else check_plant(model),
            track=_deviations(track, "track"),
            spread=_deviations(self.spread, "spread"),
            doubt=None if self.doubt is None else checks.non_negative(self.doubt, "doubt"),
        )

    @classmethod
    @in_two_steps
    def design(
        cls,
        plant: Plant,
        controller: _Pending | Controller,
        x0: Start | None = None,
        t_final: Moment | None = None,
        *,
        model: Plant | None = None,
        track: Sequence[str] | Mapping[str, float] | None = None,
        spread: Mapping[str, float] | None = None,
        doubt: float | None = None,
    ) -> Callable[[], "Estimated"]:
        """Design a controller for the plant that the filter believes in, and give it the filter's estimates.

        Args:
            controller: A `Design`; in a study file, the table of a controller that is to be designed.
            x0, t_final: For that design, unless it has its own. A `model` that has a start keeps it.

        Returns:
            The designed controller in its filter, which takes the other arguments.
        """
        if not isinstance(controller, _Pending):
            ready = cls(controller, model, track, spread, doubt)
            return lambda: ready
        empty = cls(Controller(), model, track, spread, doubt)
        believed = empty._model_of(check_plant(plant), plant.start(x0))
        empty._spread(believed, dict.fromkeys(empty.track or (), _WANDER))
        controller.check(believed, {"t_final": t_final})
        return lambda: empty.replace(controller=controller.build(believed, {"t_final": t_final}))

    def law(self, plant: Plant) -> Law:
        """The law where every state is reported exactly."""
        return self.law_under(plant, Observation(), None)[0]

    def law_under(
        self, plant: Plant, observation: Observation, start: Array | KnownPast | None
    ) -> tuple[Law, Observation]:
        """The law, and the observation as the streams that it reads. `start` is the run's nominal one, or its draws."""
        prior, start = (start, None) if isinstance(start, KnownPast) else (None, start)
        model = self._model_of(plant, start)
        wander = dict(self.track or {})  # type: ignore[arg-type]
        spread = self._spread(model, wander)
        predictive = self.controller if isinstance(self.controller, _Predictive) else None
        inner = predictive.law_on_estimates(model, [*wander]) if predictive else self.controller.law(model)
        if not observation.streams:
            observation = _as_streams(observation, plant, model, inner.period)
        doubt = _DOUBT_WITHOUT_NOISE * (not model.is_noisy) if self.doubt is None else self.doubt
        stated = model.in_stages(self.spread or {})
        kalman = KalmanFilter(model, observation.streams or {}, plant.calendar, wander, spread, doubt, prior, stated)

        if inner.callback and inner.reads is None:
            inner = dataclasses.replace(inner, reads=tuple(map(symbol, model.states)))
        inner = inner.substituted(kalman.meanings)
        if predictive:
            known = [*map(symbol, (*model.states, *wander))]
            inner = dataclasses.replace(inner, reads=(*map(kalman.estimate, known), *map(kalman.deviation, known)))
        logged = {name: model.parse(name) for name in (*model.typed_states, *wander)}
        law = dataclasses.replace(
            inner,
            params={**inner.params, **kalman.params},
            held={**kalman.held, **inner.held},
            integrators={**kalman.integrators, **inner.integrators},
            jumps=(*kalman.jumps, *inner.jumps),
            estimates={name: kalman.estimate(value) for name, value in logged.items()},
            signals={**inner.signals, **{f"{name}_sd": kalman.deviation(value) for name, value in logged.items()}},
        )
        return law, observation

    def _model_of(self, plant: Plant, start: Array | None) -> Plant:
        model = self.model or plant
        if (lag := plant.calendar.elapsed - model.calendar.elapsed) > 0:  # its time goes on, as the plant's does
            lag = model.calendar.time_of(plant.start_date, "") if model.start_date and plant.start_date else lag
            model = model.later(max(lag, 0), start_date=plant.start_date)
        model.check_features(
            "Estimated's model (see its model=)", Feature.SIGNED_STATES, Feature.STAGES, Feature.SERIES
        )
        for name in model.inputs:
            if name not in plant.inputs:
                raise unknown_name(name, plant.inputs, "input", "Estimated's model")
        for name, series in model.series.items():
            if plant.series.get(name) != series:
                raise InputError(f"The series {name} of Estimated's model is not the plant's. Give both the same.")
        if self.model is not None and model.x0 is not None:
            return model
        known = dict(zip(plant.states, plant.start(start).tolist(), strict=True))
        known |= {name: sum(known[each] for each in stages) for name, stages in plant.stages.items()}
        wanted = _as_the_plant_has_them(model, plant)
        if missing := [name for name in wanted if name not in known]:
            raise InputError(
                f"The plant has no {missing[0]}, so Estimated's model needs a start of its own. Give it x0."
            )
        return model.with_start({name: known[name] for name in wanted})

    def _spread(self, model: Plant, tracked: Mapping[str, float]) -> dict[str, float]:
        for name in tracked:
            if name not in model.params:
                raise unknown_name(name, model.params, "parameter", "track")
            if not model.params[name]:
                raise InputError(f"{name} is 0, and a tracked parameter changes by factors. Give it a first guess.")
        for name in self.spread or ():
            if name not in (known := (*model.states, *model.stages, *tracked)):
                raise unknown_name(name, known, "state or tracked parameter", "spread")
        start = dict(zip(model.states, model.start().tolist(), strict=True))
        usual = dict.fromkeys(model.infected, sum(abs(start[name]) for name in model.infected))
        usual |= {name: _PARAMETER_SPREAD * abs(model.params[name]) for name in tracked}
        return usual | model.in_stages(self.spread or {})


def _deviations(given: Any, what: str) -> dict[str, float] | None:
    named = checks.mapping(given, what, "{'beta': 0.05}")
    return {name: checks.non_negative(value, f"{name} in {what}") for name, value in named.items()} or None


def _as_the_plant_has_them(model: Plant, plant: Plant) -> list[str]:
    """The model's states. Stages that are not the plant's too are known only by their total."""
    alike = {name: stages for name, stages in model.stages.items() if plant.stages.get(name) == stages}
    return [each for name in model.typed_states for each in alike.get(name, [name])]


def _as_streams(observation: Observation, plant: Plant, model: Plant, period: float | None) -> Observation:
    """A plain observation shows every state, at each of the law's samples."""
    flawed = {*observation.reported_states(plant)}
    flawed |= {name for name, stages in plant.stages.items() if flawed.issuperset(stages)}
    errors: dict[str, Any] = {"fraction": observation.fraction, "noise": observation.noise}
    timing: dict[str, Any] = {"period": period or observation.period, "delay": observation.delay}
    shared = [name for name in _as_the_plant_has_them(model, plant) if name in (*plant.states, *plant.stages)]
    if not shared:
        raise InputError("Estimated's model shares no state with the plant. Say what is reported, with streams.")
    return Observation(streams={name: Stream(name, **timing, **(errors if name in flawed else {})) for name in shared})
