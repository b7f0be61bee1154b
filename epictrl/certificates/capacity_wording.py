"""A claim about a capacity, in sentences."""

import re
from collections.abc import Iterator, Mapping

from epictrl.certificates.claims import Claim, StaysUnder

_PLAIN_SUM = re.compile(r"(?!.*\b(and|or|not|if)\b)[\w\[\].,+*/ ]+")


def statement(claim: Claim, stays: StaysUnder) -> str:
    return f"From the plant's own start, {_kept(claim, stays.limits, claim.figure('risk'))}."


def reason(claim: Claim, stays: StaysUnder) -> str:
    if claim.status == "certified":
        return ""
    levels = claim.values.get("least_capacity")
    if not stays.curbed or not isinstance(levels, dict):
        return (
            "No level is proved below what the population allows anyway. With everyone susceptible who can be, the law "
            "is not shown to stop the growth in time. Make its strongest measure stronger, or take it sooner."
        )
    proved = _kept(claim, levels, 0 if stays.surely else claim.coverage.risk)
    return (
        f"The capacity is not proved, but only that {proved}. Act at a lower level, look more often, or shorten the "
        "delay."
    )


def assumptions(claim: Claim, stays: StaysUnder) -> Iterator[str]:
    yield "The start is the plant's own x0."
    if not stays.surely and "least_capacity" in claim.values:
        yield f"The levels of least_capacity hold but for a chance of {claim.coverage.risk!r}."


def _kept(claim: Claim, levels: Mapping[str, float], risk: float | None) -> str:
    limits = " and ".join(f"{_bracketed(text)} <= {level!r}" for text, level in levels.items())
    t_final = claim.coverage.t_final
    when = "at all times" if t_final is None else f"at all times up to t = {t_final!r}".removesuffix(".0")
    when += ", with parameters in the stated ranges, which leave out the plant's own" if claim.omits else ""
    return f"{limits} {when}" + ("" if risk == 0 else f", but for a chance of at most {risk!r}")


def _bracketed(text: str) -> str:
    """So that a user's expression cannot read as a part of the sentence."""
    return text if _PLAIN_SUM.fullmatch(text) else f"({text})"
