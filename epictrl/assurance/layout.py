"""The file of an assurance: its schema, and writing it."""

from typing import Annotated, Any, NamedTuple

import msgspec

from epictrl.assurance.bounds import Status
from epictrl.assurance.draws import Replay, Sources, described
from epictrl.assurance.outcome import Outcome
from epictrl.assurance.outsets import StoredOutset
from epictrl.assurance.question import Question
from epictrl.certificates.layout import file_text
from epictrl.errors import InputError
from epictrl.simulation.randomness import OutsetDraws

FORMAT = "epictrl assurance"
VERSION = 1
MAX_BYTES = 32 * 2**20

Chance = Annotated[float, msgspec.Meta(ge=0, le=1)]
Positive = Annotated[float, msgspec.Meta(gt=0, le=1e308)]
Count = Annotated[int, msgspec.Meta(ge=0, le=10**8)]
Paths = Annotated[int, msgspec.Meta(ge=1, le=10**8)]


class Figures(NamedTuple):
    status: Status
    risk: float
    risk_low: float
    risk_high: float
    paths: int


class Asked(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The fields of a `Question` that are plain data."""

    t_final: Positive
    capacity: dict[str, Positive]
    require: tuple[str, ...]
    risk: Annotated[float, msgspec.Meta(ge=0, lt=1)]
    confidence: Annotated[float, msgspec.Meta(gt=0, lt=1)]
    paths: Paths
    seed: Annotated[int, msgspec.Meta(ge=0)]
    dt: Positive
    method: str
    integrals: dict[str, str]
    extinct_below: float | None


class File(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Its `claim` is for whoever opens it in an editor, and is not read. If `replayed`, `uncertain` lists the values
    of each path in turn. `today` holds the nowcast that the paths start from, if they do."""

    format: str
    version: int
    status: Status
    risk: Chance
    risk_low: Chance
    risk_high: Chance
    paths: Paths
    claim: str
    random: bool
    tallies: Annotated[list[tuple[Count, Paths]], msgspec.Meta(min_length=1, max_length=2)]
    warnings: tuple[str, ...]
    asked: Asked
    plant: dict[str, Any]
    controller: dict[str, Any] | None
    observation: dict[str, Any] | None
    replayed: bool
    uncertain: Sources
    today: StoredOutset | None = None


def assurance_text(figures: Figures, claim: str, question: Question, outcome: Outcome) -> str:
    uncertain = Replay(outcome.draws) if outcome.draws else question.uncertain
    fields = {"format": FORMAT, **figures._asdict(), "claim": claim, "random": outcome.random}
    fields |= {"tallies": outcome.tallies, "warnings": outcome.warnings}
    fields["asked"] = {name: getattr(question, name) for name in Asked.__struct_fields__}
    fields["plant"] = question.plant.to_dict()
    fields["observation"] = question.observation and question.observation.to_dict()
    try:
        fields["controller"] = question.controller and question.controller.to_dict()  # type: ignore[union-attr]
        fields |= {"replayed": isinstance(uncertain, Replay), "uncertain": msgspec.to_builtins(described(uncertain))}
        if isinstance(uncertain, OutsetDraws):
            fields["today"] = msgspec.to_builtins(StoredOutset.of(uncertain))
        text = file_text(VERSION, fields)
    except (TypeError, AttributeError):
        raise InputError(
            "The assurance cannot be saved: its controller holds code, which a file could not run again. Write the "
            "law with Feedback, or keep the script that called assure."
        ) from None
    if len(text.encode()) > MAX_BYTES:
        mend = "Allow fewer paths, or give uncertain as ranges or SciPy distributions"
        raise InputError(
            f"With the values that its paths drew, the assurance is past the limit of {MAX_BYTES // 2**20} MiB for a "
            f"file. {'Use a nowcast with fewer draws' if 'today' in fields else mend}."
        )
    return text
