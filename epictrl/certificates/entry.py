"""`certify`: the one entry point. The search is imported when it is needed, so that nothing else waits for it."""

import dataclasses
import inspect
from collections.abc import Mapping

from epictrl.certificates.certificate import Certifiable, Certificate
from epictrl.certificates.layout import as_data
from epictrl.errors import InputError
from epictrl.exact.obstacles import NotProved
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.late_reports import require_plain, without_streams
from epictrl.loop.law import Law
from epictrl.loop.observation import Observation
from epictrl.model import Plant, checks

Ranges = Mapping[str, tuple[float, float]]
Limits = Mapping[str, float] | float


def certify(
    plant: Plant,
    controller: Certifiable | None = None,
    region: Ranges | None = None,
    uncertain: Ranges | None = None,
    observation: Observation | None = None,
    *,
    capacity: Limits | None = None,
    risk: float | None = None,
    t_final: float | None = None,
    solver: str | None = None,
    tau_star: bool = True,
    unaided: bool | None = None,
    epsilon: float | None = None,
) -> Certificate:
    """Prove that the infected states die out or, if none is marked, that the state tends to 0; or refute it.

    The proof is chosen by the form of the closed loop, so two controllers with one law get one certificate.

    Args:
        plant: The plant. Its `x0` is the start that `covers_start` speaks of.
        controller: Any controller, or None for no control.
        region: Ranges of states, outside which nothing is claimed. By default an invariant set is found from the flows.
        uncertain: Ranges of parameters, or a `Fit`. The claim holds for all values in them.
        observation: What the controller sees. By default the true state.
        capacity: Prove instead that states or sums stay under these limits, as in {"H": 200}, but for a chance of
            `risk` up to `t_final`. A plain number limits the total infected.
        risk: A claim that can end covers the start if the chance of that is proved to be at most this. By default 0.05.
        t_final: The time up to which that chance is counted, where it has no bound for all time.
        solver: "CLARABEL" or "SCS".
        tau_star: Pass False to skip the search for `tau_star`, `tau_fail` and `threshold_star`.
        unaided: For a sampled law without noise, demand that cases stay non-negative with no flow limited. By default
            that is tried first, and the claim says if it was dropped.
        epsilon: The ε of the bounds of Zhu, Liu, Dong and Wu (2025) under `published`. By default theirs, 0.8.

    Returns:
        A `Certificate`. Where no proof applies it is "inconclusive", and its `reason` names the term in the way.

    Example:
        >>> import epictrl as ec
        >>> proof = ec.certify(ec.plants.IsolationSIR(sigma=0), ec.Feedback({"u": "2*I"}, period=0.25))
        >>> proof.status, proof.covers_start, round(proof.values["tau_star"], 4)
        ('certified', True, 0.4659)
    """
    options = {"observation": observation, "capacity": capacity, "risk": risk, "t_final": t_final, "solver": solver}
    options |= {"tau_star": None if tau_star else False, "unaided": unaided, "epsilon": epsilon}
    given = {name: value for name, value in options.items() if value is not None}
    method = getattr(controller, "certify", None)
    if method is None or isinstance(controller, type) or capacity is not None:
        return certify_loop(plant, controller, region, uncertain, **given)  # type: ignore[arg-type]
    # A controller may bring a proof of its own, which takes fewer arguments.
    accepted = inspect.signature(method).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in accepted.values()):
        if "observation" not in accepted and not ClosedLoop.of(plant, controller, observation).observation.is_exact:
            reason = f"The proof of {type(controller).__name__} does not cover late, partial or noisy reports."
            return Certificate.inconclusive(plant, controller, reason)
        given = {name: value for name, value in given.items() if name in accepted}
    return method(plant, region, uncertain=uncertain, **given)


def certify_loop(
    plant: Plant,
    controller: Certifiable | None,
    region: Ranges | None = None,
    uncertain: Ranges | None = None,
    *,
    observation: Observation | None = None,
    capacity: Limits | None = None,
    risk: float | None = None,
    t_final: float | None = None,
    solver: str | None = None,
    tau_star: bool = True,
    unaided: bool | None = None,
    epsilon: float | None = None,
) -> Certificate:
    """`certify`, by the loop's form alone."""
    from epictrl.certificates.asking import asked_limits, asked_setting
    from epictrl.certificates.check.features import require_covered
    from epictrl.certificates.published import published_conditions
    from epictrl.certificates.search.lmi import check_solver
    from epictrl.certificates.search.provers.capacity.prover import CapacityProver
    from epictrl.certificates.search.strategy import Options, find_evidence

    if isinstance(controller, Law):
        raise InputError("A certificate holds its controller, so give a Controller whose `law` returns this Law.")
    loop = ClosedLoop.of(plant, controller, observation)
    asked = asked_setting(plant, region, uncertain, risk, t_final)
    options = Options(check_solver(solver), bool(tau_star), None if unaided is None else bool(unaided))
    if epsilon is not None and not 0 < checks.finite(epsilon, "epsilon") < 1:
        raise InputError(f"epsilon must lie strictly between 0 and 1, not {epsilon}.")
    limits = asked_limits(plant, capacity, asked)
    blank = Certificate(
        status="inconclusive",
        kind="capacity" if limits else "convergence",
        plant=plant,
        controller=controller,
        observation=None if loop.observation.is_exact else observation,
        published={} if limits else published_conditions(loop, epsilon),
    )
    try:
        require_plain(loop := without_streams(loop))
        if limits:
            require_covered(plant)
        evidence = CapacityProver(loop, asked, limits).evidence() if limits else find_evidence(loop, asked, options)
        return dataclasses.replace(blank, evidence=as_data(evidence)).checked()
    except NotProved as obstacle:
        return dataclasses.replace(blank, reason=str(obstacle))
