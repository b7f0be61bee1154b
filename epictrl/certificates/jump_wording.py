"""The sentences of claims about plants with regimes, events, whole people or rates from data."""

from epictrl.certificates.claims import Claim, Decays, Premise

JUMP_PREMISES: dict[Premise, str] = {
    "rare paths": (
        "The claim is about the long run alone. Nothing is claimed of any mean, of how large the outbreak first grows, "
        "or of how long that lasts."
    ),
    "any regime": "The regime at t = 0 may be any.",
    "pulses on time": "Time is counted from t = 0, and the events at given times all take place.",
    "whole people": (
        "The start is in whole people, and the loop is the jump process in which each flow moves one person at a time. "
        "Nothing is claimed of higher moments."
    ),
    "series in range": ("Each series stays between the least and the greatest of its values, also after its data end."),
}


def in_the_mean(claim: Claim, decays: Decays, overshoot: str, rate: str) -> str:
    """How the cases fall, with the figures as they are to be printed."""
    cases, meaning = (decays.states[0], "") if len(decays.states) == 1 else ("n", ", where n is their sum")
    envelope = f"{'' if overshoot == '1' else f'{overshoot} '}exp(-{rate} t) {cases}(0)"
    text = f"in the mean and almost surely: E[{cases}(t)] <= {envelope}{meaning}"
    if "whole people" in claim.premises:
        text += ". The same figure bounds the chance that anyone is still infected at t"
    return text
