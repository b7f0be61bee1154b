"""From a file's text to an `Assurance`. The file may be anyone's, so each part is held to its schema."""

from collections.abc import Callable
from typing import Any

import msgspec

from epictrl.assurance.bounds import Tally
from epictrl.assurance.draws import Replay, rebuilt
from epictrl.assurance.layout import FORMAT, VERSION, File
from epictrl.assurance.outcome import Outcome
from epictrl.assurance.question import Question
from epictrl.assurance.result import Assurance
from epictrl.certificates.layout import file_data
from epictrl.errors import InputError, shorten
from epictrl.loop.law import HasLaw
from epictrl.loop.observation import Observation
from epictrl.model import Plant

ControllerReader = Callable[[dict[str, Any]], HasLaw]


def parse_assurance(text: str, source: str, read_controller: ControllerReader) -> Assurance:
    where = source or "The assurance"
    try:
        return _assurance(file_data(text), read_controller)
    except InputError as error:
        raise InputError(f"{where}: {error}".replace("Certificate.save", "Assurance.save")) from None
    # Constructors check what people type, and not every shape that JSON can have.
    except (msgspec.ValidationError, TypeError, ValueError, LookupError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{where}: the assurance is damaged ({str(error)[:200]}). Assure the loop again.") from None


def _assurance(data: Any, read_controller: ControllerReader) -> Assurance:
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError("this is not an epictrl assurance. Give a file written by Assurance.save.")
    if data.get("version") != VERSION:
        version = shorten(data.get("version"))
        raise InputError(f"its format has version {version}, and this epictrl reads up to {VERSION}. Update epictrl.")
    file = msgspec.convert(data, File)
    if any(broken > paths for broken, paths in file.tallies):
        raise ValueError("it counts more broken paths than paths")
    if not file.asked.capacity and not file.asked.require:
        raise ValueError("it has neither a capacity nor a requirement")
    sources: dict[str, Any] = {name: rebuilt(source) for name, source in file.uncertain.items()}
    plant, drawn = Plant(**file.plant), Replay(sources) if file.replayed else sources
    question = Question(
        plant=plant,
        controller=None if file.controller is None else read_controller(file.controller),
        observation=None if file.observation is None else Observation(**file.observation),
        uncertain=file.today.draws(plant) if file.today else drawn or None,
        **msgspec.structs.asdict(file.asked),
    )
    outcome = Outcome(file.random, tuple(Tally(*each) for each in file.tallies), file.warnings)
    return Assurance(file.status, file.risk, file.risk_low, file.risk_high, file.paths, question, outcome)
