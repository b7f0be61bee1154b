"""The study file: TOML whose keys are the Python argument names. Nothing in it is run as code."""

import dataclasses
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from epictrl.errors import InputError, shorten
from epictrl.files import read_text
from epictrl.model import checks
from epictrl.studies.listening import overhearing
from epictrl.studies.spec.arguments import check_keys, located, parameters
from epictrl.studies.spec.design import NO_CONTROL, Design, Strategy, make_strategy
from epictrl.studies.spec.grid import read_axes
from epictrl.studies.spec.presentation import Presentation
from epictrl.studies.spec.scenario import Scenario, make_observation, section, simulation_keys
from epictrl.studies.spec.scoring import Scoring
from epictrl.studies.spec.sections import fitted, read_fit, read_plant, read_uncertain
from epictrl.studies.study import Study
from epictrl.studies.tuning.tuner import Tuned

FORMAT_VERSION = 1
MAX_BYTES = 4 * 2**20
MAX_NESTING = 12
_TEXTS = ("title", "description")
_TABLES = ("plant", "fit", "simulation", "controllers", "compare", "sweep", "report")


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read and check a study file. A mistake raises `InputError`, which names the file, the key and the mend."""
    text = _unfenced(read_text(path, limit=MAX_BYTES))
    with located(str(path)), overhearing() as heard:
        study = _read(_parse(text), Path(path), text)
    return dataclasses.replace(study, warnings=heard)


def _unfenced(text: str) -> str:
    """Without the code fence that it may have been copied with. Its lines keep their numbers."""
    first, _, rest = text.rstrip().partition("\n")
    return "\n" + rest.removesuffix("```") if first.startswith("```") else text


def _parse(text: str) -> dict[str, Any]:
    # The reader's time grows with the square of a dotted key's length.
    if re.search(r"(?m)^[ \t\[]*(?:[\w\-\"' \t]+\.){100}", text):
        raise InputError("A key has over 100 parts. Is it the right file?")
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"Its lists are nested past the limit of {MAX_NESTING} levels. Flatten them.") from None
    except ValueError as error:
        where = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1].strip() if where else ""
        quoted = f" The line is {shorten(line)}." if line else ""
        raise InputError(f"This is not valid TOML: {error}.{quoted} {_syntax_hint(line)}") from None
    _check_nesting(document, 0)
    return document


def _syntax_hint(line: str) -> str:
    if re.search("[“”‘’]", line):
        return 'Replace its curly quotes by straight ones (").'
    if re.search(r"[^\S \t]", line):
        return "Replace its no-break space by a plain one."
    if re.search(r"\b(None|True|False)\b", line):
        return "Write true and false in lower case, and inf for an open bound."
    code = re.sub(r'"[^"]*"|\'[^\']*\'|#.*', "", line)
    if re.fullmatch(r" *\[[\w.-]*\] *", code, re.ASCII):
        return "Each [section] may stand only once. Join the two, or give this one another name."
    if re.fullmatch(r" *\[[^\[\],]*\] *", code) or re.search(r"[^\x00-\x7f][\w-]* *=", code):
        return 'Put a name with spaces or letters beyond A to Z in quotes, as in [controllers."my rule"] or "β" = 0.3.'
    if "\\" in line:
        return "A backslash in \"double quotes\" begins an escape. Use 'single quotes', or / in a path."
    if re.search(r"= *\(", code):
        return "Write a list in square brackets, as in [0, 1]."
    if re.search(r"= *-?\d+,\d", code):
        return "Write numbers with a decimal point and no comma, as in 0.5 or 10000."
    if re.search(r"\d *[/*^] *\d|\d%", code):
        return "A number cannot hold arithmetic. Write its result, as in 0.25 for 1/4."
    if re.search(r"(?<![\w.])\.\d", code):
        return "Write a digit before the decimal point, as in 0.5."
    if code.count("{") > code.count("}"):
        return "A { table } must close on its own line. Join the lines, or give the table a [section] of its own."
    return 'Write each key once, as key = value, with text in "quotes" and numbers such as 0.5 or 1e4.'


def _check_nesting(value: object, depth: int) -> None:
    if depth > MAX_NESTING:
        raise InputError(f"Its tables or lists are nested past the limit of {MAX_NESTING} levels. Flatten them.")
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        _check_nesting(item, depth + 1)


def _read(document: dict[str, Any], path: Path, text: str) -> Study:
    version = document.get("format_version", FORMAT_VERSION)
    if checks.whole(version, "format_version") != FORMAT_VERSION:
        raise InputError(
            f"format_version is {shorten(version)}, but this epictrl reads version {FORMAT_VERSION}. Upgrade epictrl."
        )
    known = {"simulation": simulation_keys(), "compare": parameters(Scoring), "report": parameters(Presentation)}
    _check_places(document, [*_TEXTS, *_TABLES], known)
    check_keys(document, ["format_version", *_TEXTS, *_TABLES])
    for key in _TEXTS:
        if not isinstance(document.get(key, ""), str):
            raise InputError(f"{key} must be text in quotes, not {shorten(document[key])}.")
    tables = {key: checks.mapping(document.get(key), key, f"a table that begins with [{key}]") for key in _TABLES}
    for key, names in known.items():
        with located(f"[{key}]"):
            _check_places(tables[key], names, known)
            check_keys(tables[key], names)
    axes = read_axes(tables["sweep"])

    with located("[plant]"):
        plant = read_plant(tables["plant"], path.parent)
    with located("[fit]"):
        fit = read_fit(tables["fit"], plant, path.parent) if "fit" in document else None
    simulation = tables["simulation"]
    if "observation" in simulation:
        with located("[simulation.observation]"):
            seen = simulation["observation"]
            simulation["observation"] = (
                fitted(fit, "observation").observation if seen == "fit" else make_observation(seen)
            )
    if "uncertain" in simulation:
        with located("[simulation.uncertain]"):
            simulation["uncertain"] = read_uncertain(simulation["uncertain"], fit.plant if fit else plant, fit)
    strategies = {}
    for name, table in tables["controllers"].items():
        with located(section(name)):
            strategies[name] = _read_strategy(table, fit, tables["compare"])

    scenario = Scenario.checked(plant if fit is None else fit.plant, strategies, simulation)
    with located("[compare]"):
        scoring = Scoring(**tables["compare"]).checked(scenario)
    with located("[report]"):
        presentation = Presentation(**tables["report"]).checked(scenario, scoring)
    title, description = document.get("title", path.stem), document.get("description", "")
    return Study(scenario, scoring, axes, title, description, presentation, fit, path, text)


def _check_places(table: Mapping[str, Any], own: Collection[str], sections: Mapping[str, Collection[str]]) -> None:
    """Say where a key belongs that stands in the wrong section."""
    for key in (key for key in table if key not in own):
        if key in _TEXTS:
            raise InputError(f"{key} belongs at the top of the file. Move it above the first [section].")
        for name in (name for name, keys in sections.items() if key in keys):
            as_table = f"; as a table it is [{name}.{key}]" if isinstance(table[key], dict) else ""
            raise InputError(f"{key} is a key of [{name}]. Move it there{as_table}.")


def _read_strategy(table: object, fit: Any, scoring: Mapping[str, Any]) -> Strategy:
    arguments = checks.mapping(table, "A controller", 'a table with type = "SampledFeedback"')
    if "type" not in arguments and any(isinstance(each, dict) and "type" in each for each in arguments.values()):
        raise InputError('A dot in a name begins another table. Put the name in quotes: [controllers."gain 1.5"].')
    if arguments and "type" not in arguments:
        raise InputError('type is missing. Add one such as type = "SampledFeedback"; `epictrl list` shows them all.')
    type_name, tuning = arguments.pop("type", NO_CONTROL), arguments.pop("tune", None)
    if arguments.get("uncertain") in ("fit", "fit.box"):
        arguments["uncertain"] = fitted(fit).box
    if arguments.get("observation") == "fit":
        arguments["observation"] = fitted(fit, "observation").observation
    if arguments.get("uncertain") == "today":
        raise InputError('uncertain = "today" belongs in [simulation]. Designs and tunings then start from today too.')
    strategy = make_strategy(type_name, arguments)
    if tuning is None:
        return strategy
    with located("tune"):
        options = checks.mapping(tuning, "It", '{over = {gain = [1, 4]}, objective = "effort"}')
        shared = {key: scoring[key] for key in ("capacity", "confidence", "region", "risk") if key in scoring}
        return Design(Tuned, **{**shared, **options, "controller": strategy})
