"""`read_sbml`."""

import datetime
import os
from collections.abc import Mapping, Sequence

from epictrl.errors import InputError, shorten
from epictrl.files import read_text
from epictrl.model import checks
from epictrl.model.arguments import Bounds, read_bounds
from epictrl.model.evaluation import subexpressions, symbols_in
from epictrl.model.functions import Past
from epictrl.model.names import TIME
from epictrl.model.plant import Plant
from epictrl.model.sbml.contents import Contents
from epictrl.model.sbml.document import MAX_BYTES, cannot_hold, read_document
from epictrl.model.sbml.events import check_conditions
from epictrl.model.sbml.translation import Translation


def read_sbml(
    path: str | os.PathLike[str],
    *,
    inputs: Bounds | Sequence[str] | None = None,
    infected: Sequence[str] | None = None,
    params: Mapping[str, float] | None = None,
    x0: Mapping[str, float] | None = None,
    labels: Mapping[str, str] | None = None,
    demographic_noise: bool = False,
    new_infections: Sequence[str] | Mapping[str, str] | None = None,
    stages: Mapping[str, int] | None = None,
    start_date: str | datetime.date | None = None,
) -> Plant:
    """An SBML model of Level 2 or 3 as an ordinary `Plant`, whose states are the amounts of its species.

    What a plant cannot hold, such as an algebraic rule, raises an `InputError` that names it.

    Args:
        path: The file.
        inputs: The parameters that a controller sets, each with its bounds (low, high).
        infected: The species that count as infected.
        params: Values in place of the file's. The starts that the file computes from them follow.
        x0: Starts in place of the file's, for some or all states, as amounts.
        labels: Labels in place of the file's names.
        demographic_noise: As for `Plant`. Each reaction must move one individual.
        new_infections: As for `Plant`.
        stages: As for `Plant`.
        start_date: As for `Plant`.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_sbml takes the path of a file, not {shorten(path)}.")
    bounds = read_bounds(inputs)
    values = checks.mapping(params, "params", "{'beta': 0.3}")
    starts = checks.mapping(x0, "x0", "{'I': 10}")
    text = read_text(path, limit=MAX_BYTES)
    try:
        document = read_document(text)  # it owns the model's memory, so it must outlive the reading
        contents = Contents(document.getModel(), mentioned={*bounds, *values})
        translation, names = Translation(contents), contents.names
        for name, value in values.items():
            translation.set_parameter(name, value)
        bounds = {translation.make_input(name): ends for name, ends in bounds.items()}
        for name, value in starts.items():
            translation.set_start(name, value)
        arguments = translation.arguments(checks.texts(infected, "infected"), bool(demographic_noise))

        known = [*arguments["states"], *bounds, *arguments["params"], *arguments["definitions"]]
        chosen = checks.mapping(labels, "labels", "{'I': 'infectious people'}")
        counts = checks.mapping(stages, "stages", "{'I': 3}")
        plant = Plant(
            **arguments,
            inputs=bounds,
            labels=names.labels(known) | {names.find(key, known, "name", "labels"): chosen[key] for key in chosen},
            stages={names.find(key, arguments["states"], "state", "stages"): counts[key] for key in counts},
            demographic_noise=demographic_noise,
            new_infections=new_infections,
            start_date=start_date,
        )
        check_conditions(plant)
        _check_delays(plant)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return plant


def _check_delays(plant: Plant) -> None:
    """Before the start SBML lets time run on backwards, whereas past() holds every value at its start."""
    for node in subexpressions(plant.drift):
        if isinstance(node, Past) and TIME in symbols_in([node]):
            raise cannot_hold(f"The delayed formula {shorten(node)} reads the time", "Take that out of the delay.")
