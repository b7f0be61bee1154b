"""A claim about a set point in sentences: each state's spread, the chance of an end, and then the whole bound."""

import math

from epictrl.certificates.claims import Claim, Premise, Stays
from epictrl.exact.rationals import round_up

SET_POINT_PREMISES: dict[Premise, str] = {
    "rounded set point": (
        "The set point is the exact equilibrium, which the controller holds rounded to floating point."
    ),
    "any sign": "Where the sliding variable s is 0, its sign may be any vector of length at most 1.",
    "stays empty": "Once the regulated compartment is empty it stays so, and nothing after that ends the claim.",
}


def stays_near(claim: Claim, stays: Stays, ends: str) -> str:
    """`ends` names the events that end the claim."""
    sentences = [_spreads(claim, stays), _unsettled(claim)]
    if ends:
        sentences += [f"That holds until {ends}.", _chance(claim, stays)]
    return " ".join(filter(None, [*sentences, _whole(claim, stays)]))


def _spreads(claim: Claim, stays: Stays) -> str:
    spread = claim.values.get("spread")
    spreads = spread if isinstance(spread, dict) else {}
    if not any(spreads.values()):
        levels = _joined([f"{name} tends to {level:.7g}" for name, level in stays.set_point.items()])
        return f"{levels}, exponentially{' in mean square' if stays.noisy else ''}."
    within = [f"{name} stays {_within(spreads.get(name), level)}" for name, level in stays.set_point.items()]
    return f"In the long run{', in root mean square' if stays.noisy else ''}, {_joined(within)}."


def _within(spread: float | None, level: float) -> str:
    """The level is shown to seven digits, so the spread takes up the rest."""
    rest = abs(level - float(f"{level:.7g}"))
    return f"within {_shown(round_up(spread + rest, 7) if spread is not None and rest else spread)} of {level:.7g}"


def _unsettled(claim: Claim) -> str:
    """The spread is a limit, which a short horizon does not reach."""
    t_final, rate, overshoot = claim.coverage.t_final, claim.figure("decay_rate"), claim.figure("overshoot")
    left = math.sqrt(abs(overshoot)) * math.exp(-abs(rate * t_final)) if t_final and rate and overshoot else 0.0
    if not 0.01 < left < math.inf:
        return ""
    return f"At t = {t_final:.15g}, up to {round_up(left, 2):g} times the start's distance may still be added."


def _chance(claim: Claim, stays: Stays) -> str:
    risk, t_final = claim.figure("exit_risk"), claim.coverage.t_final
    by_then = f" by t = {t_final:.15g}" if t_final else ""
    if stays.needs_horizon:
        return (
            "Noise acts at the set point, so over unlimited time the chance of such an end has no bound below 1. Give "
            "t_final, for a bound up to that time."
        )
    if risk is None or risk >= 1:
        return "It is not shown that the plant's own run lasts without such an end." if "start" in claim.omits else ""
    if risk == 0:
        return f"From the plant's own start no such end comes{by_then}."
    return f"From the plant's own start the chance of such an end{by_then} is at most {_shown(risk)}."


def _whole(claim: Claim, stays: Stays) -> str:
    bound, overshoot, rate = (claim.figure(name) for name in ("bound", "overshoot", "decay_rate"))
    limit = f"{_shown(bound)} + " if bound else ""
    square = "E|x(t)|^2" if stays.noisy else "|x(t)|^2"
    stopped = " A mean counts a path as 0 after its end." if stays.noisy and claim.coverage.can_end else ""
    return (
        f"The whole distance x from the set point has {square} <= {limit}{_shown(overshoot)} |x(0)|^2 "
        f"exp(-2*{_shown(rate)} t).{stopped}"
    )


def _shown(figure: float | None) -> str:
    """Figures have at most seven digits. One is missing only in a file that was edited."""
    return "?" if figure is None else f"{figure:.7g}"


def _joined(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
