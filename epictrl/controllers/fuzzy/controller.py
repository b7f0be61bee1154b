"""Non-PDC integral sliding mode on a Takagi-Sugeno model (Zhang and Wu, 2023, section 5)."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from epictrl.controllers.base import Controller
from epictrl.controllers.fuzzy.model import TakagiSugeno, matrices
from epictrl.controllers.fuzzy.sector import Sector, takagi_sugeno
from epictrl.controllers.fuzzy.shares import shares_of_time
from epictrl.controllers.fuzzy.theorem import Unknowns, holds_exactly
from epictrl.controllers.fuzzy.units import Units
from epictrl.controllers.set_point import SetPoint, in_stages
from epictrl.controllers.steps import in_two_steps
from epictrl.errors import InputError, shorten, unknown_name
from epictrl.loop.law import Array, Law
from epictrl.loop.sliding.law import Expressions, SlidingLaw, SlidingMode
from epictrl.model import Plant, checks
from epictrl.model.plant import Start

_RHO, _SMOOTHING = 0.1, 0.005


@dataclass(frozen=True, eq=False, repr=False)
class FuzzySlidingMode(Controller):
    """u = u* + K(λ) Y(λ)⁻¹ x - k s - ϱ s / (|s| + δ), with x = X - X* and the integral sliding variable s.

    `FuzzySlidingMode.design` finds the matrices. Runs log the signal `s`, and the shares of time `in_band`,
    `outside_sector`, `adds_cases` and, if an input has bounds, `saturated`.

    Args:
        model: The Takagi-Sugeno model.
        K: The K_i: rules by inputs by states.
        Y: The Y_i: rules by states by states. Each Y_i + Y_iᵀ is positive definite.
        P: The design's P_i, for the record.
        rho: ϱ, the size of the switching term.
        smoothing: δ. With 0 the sign is not smoothed.
        reaching_gain: k, which is 1 in the paper.
        decay_rate: The rate that `certify` tries to prove at least.
        eta: The η of the design's inequalities.
        phi: Their Φ_k. None stands for a common P, with which they hold for every Φ.
    """

    model: TakagiSugeno
    K: Array
    Y: Array
    P: Array | None = None
    rho: float = _RHO
    smoothing: float = _SMOOTHING
    reaching_gain: float = 1.0
    decay_rate: float = 0.0
    eta: float | None = None
    phi: Sequence[float] | None = None

    def __post_init__(self) -> None:
        model = _read_model(self.model)
        rules, (n, m) = model.rules, model.B.shape
        self._set(
            model=model,
            K=matrices(self.K, (rules, m, n), "K", "rules, inputs, states"),
            Y=matrices(self.Y, (rules, n, n), "Y", "rules, states, states"),
            P=None if self.P is None else matrices(self.P, (rules, n, n), "P", "rules, states, states"),
            rho=checks.non_negative(self.rho, "rho"),
            smoothing=checks.non_negative(self.smoothing, "smoothing"),
            reaching_gain=checks.positive(self.reaching_gain, "reaching_gain"),
            decay_rate=checks.non_negative(self.decay_rate, "decay_rate"),
            eta=None if self.eta is None else checks.positive(self.eta, "eta"),
            phi=_read_phi(self.phi, rules),
        )
        try:
            np.linalg.cholesky(self.Y + self.Y.swapaxes(1, 2))
        except np.linalg.LinAlgError:
            raise InputError(
                "Each Y_i + Y_iᵀ must be positive definite, as Theorem 5.3 makes it, or Y(λ) may have no inverse. "
                "For plain gains F_i, give K_i = F_i and the identity as each Y_i."
            ) from None

    @property
    def A(self) -> Array:
        """The model's vertices: rules by states by states."""
        return self.model.A

    @property
    def B(self) -> Array:
        return self.model.B

    @property
    def G(self) -> Array:
        return self.model.G

    @property
    def set_point(self) -> dict[str, float]:
        return dict(self.model.set_point)

    def gain(self, state: Mapping[str, float] | None = None) -> Array:
        """K(λ) Y(λ)⁻¹, inputs by states. A state that is left out is at the set point."""
        weights = self.model.weights(state or {})
        K, Y = (np.tensordot(weights, each, axes=(0, 0)) for each in (self.K, self.Y))
        return K @ np.linalg.inv(Y)

    @classmethod
    @in_two_steps
    def design(
        cls,
        plant: Plant,
        sector: Sector | None = None,
        *,
        set_point: SetPoint = None,
        states: Sequence[str] | None = None,
        vertices: ArrayLike | None = None,
        memberships: Sequence[str] | None = None,
        spread: Sequence[str] | str | None = None,
        max_gain: float | None = None,
        decay_rate: float = 0.0,
        eta: float | None = None,
        phi: float | Sequence[float] | None = None,
        K: ArrayLike | None = None,
        Y: ArrayLike | None = None,
        rho: float | None = None,
        smoothing: float | None = None,
        reaching_gain: float | None = None,
        solver: str | None = None,
        x0: Start | None = None,
    ) -> Callable[[], Self]:
        """Gains that satisfy Theorem 5.3 in exact arithmetic, or a `DesignError` that says what to loosen.

        `sector`, `set_point`, `states`, `vertices`, `memberships` and `x0` make the model, as in `takagi_sugeno`.

        Args:
            spread: The states whose mean square about the set point is to be least: within `max_gain` if that is
                given, else at a moderate price of effort.
            max_gain: A cap on the size of every entry of K(λ) Y(λ)⁻¹.
            decay_rate: The least rate at which the root mean square approaches its bound.
            eta: The theorem's η. By default it is found.
            phi: The theorem's Φ, one number or one for each rule. By default P is common, and any Φ will do.
            K: With `Y`, gains to use as they are. Nothing is then solved.
            rho: By default the paper's 0.1, or less if the driven states are small.
            smoothing: By default the paper's 0.005, or less in the same proportion.
            reaching_gain: By default the paper's 1, or twice `decay_rate` if that is more.
            solver: "CLARABEL" or "SCS". By default Clarabel, unless the problem is large.
        """
        # Reading and verifying a certificate builds this class, and must not import a search.
        from epictrl.certificates.search.lmi import check_solver
        from epictrl.controllers.fuzzy.synthesis import Aims, synthesise

        solver, rate = check_solver(solver), checks.non_negative(decay_rate, "decay_rate")
        cap = None if max_gain is None else checks.positive(max_gain, "max_gain")
        if (K is None) != (Y is None):
            raise InputError("Give K and Y together, or neither. For plain gains, give the identity as each Y_i.")
        if K is not None and (spread or cap):
            raise InputError("With K and Y given, nothing is designed. Leave out either them, or spread and max_gain.")
        model = takagi_sugeno(
            plant, sector, set_point=set_point, states=states, vertices=vertices, memberships=memberships, x0=x0
        )
        aims = Aims(rate, cap, tuple(in_stages(plant, checks.texts(spread, "spread"))), plant.infected)
        for name in set(aims.spread) - set(model.states):
            raise unknown_name(name, model.states, "regulated state", "spread")
        shrink = min(1.0, float(f"{np.abs(model.G).dot(Units.of(model).states).min():.1g}"))
        rules, (n, m) = model.rules, model.B.shape
        # Building it first checks the law's options before any solving.
        controller = cls(
            model,
            np.zeros((rules, m, n)) if K is None else np.asarray(K, dtype=object),
            np.array([np.eye(n)] * rules) if Y is None else np.asarray(Y, dtype=object),
            rho=float(f"{_RHO * shrink:.1g}") if rho is None else rho,
            smoothing=float(f"{_SMOOTHING * shrink:.2g}") if smoothing is None else smoothing,
            reaching_gain=max(1.0, 2 * rate) if reaching_gain is None else reaching_gain,
            decay_rate=rate,
            eta=eta,
            phi=_read_phi(phi, rules),
        )
        if K is not None:
            return lambda: controller
        return lambda: controller._with_gains(synthesise(model, aims, controller.eta, controller.phi, solver))

    def _with_gains(self, found: Unknowns) -> Self:
        return self.replace(K=found.K, Y=found.Y, P=found.P, eta=found.eta)

    def lmi_margin(
        self, eta: float | None = None, phi: float | Sequence[float] | None = None, solver: str | None = None
    ) -> float | None:
        """The largest t with Θ <= -t I in (5.8) for these K_i and Y_i, over the P_i and X. None if none is verified.

        η and Φ default to the controller's own.
        """
        from epictrl.certificates.search.lmi import check_solver
        from epictrl.controllers.fuzzy.program import Program

        if eta is None and self.eta is None:
            raise InputError("The inequalities need their eta. Give it, as in lmi_margin(eta=0.01).")
        eta = checks.positive(self.eta if eta is None else eta, "eta")
        rates = _read_phi(phi, self.model.rules) or self.phi
        program = Program(
            self.model, Units.unchanged(self.model), eta, rates, 0, check_solver(solver), (self.K, self.Y)
        )
        found = program.widest_margin(normalised=False)
        return float(found.objective) if found and holds_exactly(self.model, found.unknowns) else None

    def check_fits(self, plant: Plant) -> None:
        """Raise `InputError` unless the plant has the model's inputs, and the states that the law reads."""
        if tuple(self.model.inputs) != plant.inputs:
            raise InputError(
                f"The controller drives the inputs ({', '.join(self.model.inputs)}), but the plant has "
                f"({', '.join(plant.inputs)}). Design it on this plant."
            )
        for name in self.model.set_point:
            if name not in plant.states:
                raise unknown_name(name, plant.states, "state", "the controller's model")

    def law(self, plant: Plant) -> Law:
        self.check_fits(plant)
        model = self.model
        mode = SlidingMode(
            states=model.states,
            inputs=model.inputs,
            set_point=model.set_point,
            steady_input=model.steady_input,
            memberships=model.schedule,
            G=model.G,
            GA=model.G @ model.A,
            K=self.K,
            Y=self.Y,
            rho=self.rho,
            smoothing=self.smoothing,
            reaching_gain=self.reaching_gain,
        )
        written = Expressions(mode)
        averages = shares_of_time(written.sheet, model, plant, self.smoothing, written.s, written.output)
        signals = ["s"] if len(model.inputs) == 1 else [f"s_{name}" for name in model.inputs]
        return SlidingLaw(
            output=written.output,
            params=written.sheet.params,
            definitions=written.sheet.definitions,
            integrators=written.integrators,
            signals=dict(zip(signals, written.s, strict=True)),
            averages=averages,
            mode=mode,
            decay_rate=self.decay_rate,
            published=self._published(),
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the memberships and the gains across the sector, and return the two axes."""
        from epictrl.controllers.fuzzy.gain_schedule import plot_gain_schedule

        return plot_gain_schedule(self.model, self.gain, ax)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"model": self.model.to_dict()}

    def _published(self) -> dict[str, Any]:
        vanishes = "as it does" if not self.model.d.any() else "which it does not"
        published: dict[str, Any] = {
            "theorem_5_3": "Zhang and Wu (2023) claim that the mean square tends to 0. That needs the noise to vanish "
            f"at the set point, {vanishes} in the design's model."
        }
        return published | ({"eta": self.eta, "phi": list(self.phi) if self.phi else "any"} if self.eta else {})


def _read_model(model: Any) -> TakagiSugeno:
    if isinstance(model, TakagiSugeno):
        return model
    try:
        inspect.signature(TakagiSugeno).bind(**model)
    except TypeError as error:
        cause = f" ({error})" if isinstance(model, Mapping) else ""
        raise InputError(
            f"model must be a TakagiSugeno or its arguments, not {shorten(model)}{cause}. To start from a plant, "
            "call FuzzySlidingMode.design(plant, sector=...)."
        ) from None
    return TakagiSugeno(**model)


def _read_phi(phi: Any, rules: int) -> tuple[float, ...] | None:
    if phi is None:
        return None
    values = [checks.finite(each, "phi") for each in (phi if isinstance(phi, list | tuple | np.ndarray) else [phi])]
    if len(values) not in (1, rules) or max(values) > 0:
        raise InputError(f"phi must be one number, or one for each of {rules} rules, none above 0, not {shorten(phi)}.")
    return tuple(values * (rules // len(values)))
