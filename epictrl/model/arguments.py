"""Check the arguments of a plant that are plain mappings."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from epictrl.errors import InputError, shorten, unknown_name
from epictrl.model import checks
from epictrl.model.stages import MAX_STAGES

MAX_LABEL = 200

Bounds = Mapping[str, Sequence[float | None] | None]


def read_params(params: Mapping[str, float]) -> dict[str, float]:
    return {name: checks.finite(value, f"The parameter {name}") for name, value in params.items()}


def read_bounds(inputs: Bounds | Sequence[str] | None) -> dict[str, tuple[float, float]]:
    given = inputs if isinstance(inputs, Mapping) else dict.fromkeys(checks.texts(inputs, "inputs"))
    return {
        name: checks.interval((None, None) if ends is None else ends, f"the bounds of input {name}")
        for name, ends in checks.mapping(given, "inputs", "{'u': (0, 1)}").items()
    }


def read_stages(stages: Any) -> tuple[tuple[str, int], ...]:
    counts = checks.mapping(stages, "stages", "{'I': 3}").items()
    return tuple(
        (name, checks.whole(count, f"The number of stages of {name}", 1, MAX_STAGES)) for name, count in counts
    )


def read_labels(labels: Any, names: Collection[str]) -> dict[str, str]:
    given = checks.mapping(labels, "labels", "{'I': 'infectious people'}")
    for name, label in given.items():
        if name not in names:
            raise unknown_name(name, names, where="labels")
        if not isinstance(label, str) or not label.strip() or len(label) > MAX_LABEL:
            raise InputError(f"The label of {name} must be text of up to {MAX_LABEL} characters, not {shorten(label)}.")
    return {name: " ".join(label.split()) for name, label in given.items()}
