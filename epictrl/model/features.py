"""What a plant can hold beyond dx = f dt + G dW. Each tool names the features that it handles, and refuses the rest."""

import enum
from collections.abc import Collection

from epictrl.errors import InputError


class Feature(enum.Enum):
    SIGNED_STATES = "equations beside flows"
    TIMED_EVENTS = "events at given times"
    CONDITIONAL_EVENTS = "events on a condition"
    RANDOM_EVENTS = "events at random times"
    REGIMES = "regimes"
    STAGES = "stages"
    DELAYS = "delays"
    SERIES = "rates from data"


class UnhandledFeatureError(InputError):
    """A tool was given a plant with a feature that it would otherwise have to ignore."""


def unhandled(features: Collection[Feature], handled: Collection[Feature]) -> str:
    """The features that are not handled, in words. Empty if there is none."""
    return " or ".join(each.value for each in Feature if each in features and each not in handled)
