"""The parts of a study file that make the model: the plant, its groups, its fit and its uncertain parameters."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from epictrl.errors import InputError, shorten, unknown_name
from epictrl.model import Plant, checks
from epictrl.plants import PUBLISHED
from epictrl.simulation.randomness import FitRanges
from epictrl.studies.listening import overhearing
from epictrl.studies.spec.arguments import check_call, check_keys, located, parameters
from epictrl.studies.spec.design import Design, make_strategy
from epictrl.studies.spec.fingerprints import Fingerprints
from epictrl.studies.spec.fit_cache import remembered


def read_plant(table: Mapping[str, Any], folder: Path) -> Plant:
    arguments = {key: value for key, value in table.items() if key not in ("model", "groups")}
    if "model" in table:
        plant = _published(table["model"], arguments)
    elif "sbml" in table:
        plant = _from_sbml(arguments, folder)
    elif not arguments:
        raise InputError('The plant is missing. Give model = "IsolationSIR", or flows = ["S -> I: beta*S*I", ...].')
    else:
        check_keys(arguments, [*parameters(Plant), "model", "sbml", "groups"])
        arguments["series"] = _read_series(arguments.get("series"), folder)
        plant = Plant(**arguments)
    if "groups" not in table:
        return plant
    from epictrl.model.groups import stratify

    with located("groups"):
        groups = checks.mapping(table["groups"], "It", "a table that begins with [plant.groups]")
        check_call(stratify, groups, "[plant.groups]", supplied=["plant"])
        if isinstance(groups["contacts"], str):
            groups["contacts"] = _beside(folder, groups["contacts"], "contacts")
        return stratify(plant, **groups)


def _from_sbml(arguments: dict[str, Any], folder: Path) -> Plant:
    from epictrl.model.sbml import read_sbml

    check_keys(arguments, ["sbml", *list(parameters(read_sbml))[1:], "groups"], "key of a plant from SBML")
    return read_sbml(_beside(folder, arguments.pop("sbml"), "sbml"), **arguments)


def _published(model: object, arguments: dict[str, Any]) -> Plant:
    if not isinstance(model, str) or model not in PUBLISHED:
        raise unknown_name(model, PUBLISHED, "model")
    kind: Any = PUBLISHED[model]
    default = kind()
    known = dict.fromkeys(["params", "inputs", "groups", *parameters(kind), *default.params])
    check_keys(arguments, known, f"key of {model}")
    params, bounds = arguments.pop("params", None), arguments.pop("inputs", None)
    if isinstance(params, Mapping) and (twice := sorted(arguments.keys() & params.keys())):
        raise InputError(f"{twice[0]} is given both by itself and in params. Keep one of the two.")
    return kind(**arguments).with_params(params).with_bounds(bounds)


def _read_series(table: object, folder: Path) -> dict[str, Any]:
    """With the values of those that name a file. The plant then holds them, and no result needs the file again."""
    series = checks.mapping(table, "series", '{m = {file = "mobility.csv", column = "retail"}}')
    for name, keys in series.items():
        if isinstance(keys, Mapping) and not keys.keys().isdisjoint(["file", "column"]):
            with located(f"series.{name}"):
                series[name] = {"values": _read_column(keys, folder), "linear": keys.get("linear", False)}
    return series


def _read_column(keys: Mapping[str, Any], folder: Path) -> Any:
    from epictrl.data import read_cases
    from epictrl.data.tables.names import find_column

    known = [name for name in parameters(read_cases) if name not in ("path", "columns")]
    check_keys(keys, ["file", "column", "linear", *known], "key of a series from a file")
    path, column = _beside(folder, keys.get("file"), "file"), keys.get("column")
    options = {"cumulative": [], **{key: value for key, value in keys.items() if key in known}}
    if column is not None and "series" not in keys:  # the other columns may hold anything
        options["columns"] = [column]
    numbers = read_cases(path, **options).select_dtypes("number")
    names = list(numbers.columns)
    if column is None and len(names) > 1:
        raise InputError(f'{path.name} has the columns {shorten(names)}. Pick one, as in column = "{names[0]}".')
    return numbers.iloc[:, 0 if column is None else find_column(column, names)]


def read_fit(table: Mapping[str, Any], plant: Plant, folder: Path) -> Any:
    from epictrl import data

    arguments = {key: value for key, value in table.items() if key not in ("data", "read")}
    check_keys(table, ["data", "read", *list(parameters(data.fit))[2:]])
    check_call(data.fit, arguments, "The fit", supplied=["plant", "table"])
    options = checks.mapping(table.get("read"), "read", '{separator = ";"}')
    check_call(data.read_cases, options, "[fit.read]", supplied=["path"])
    if "controller" in arguments:
        with located("controller"):
            keys = checks.mapping(arguments["controller"], "It", '{type = "Schedule", inputs = {u = [[20, 0.5]]}}')
            arguments["controller"] = make_strategy(keys.pop("type", None), keys)
            if isinstance(arguments["controller"], Design):
                raise InputError("The control that was in force must be given in full, and cannot be designed.")
    for key in ("priors", "estimate", "wander"):
        if isinstance(arguments.get(key), Mapping):
            with located(key):
                arguments[key] = _with_priors(arguments[key])
    with overhearing() as heard:  # a doubt about the table is a doubt about the fit
        counts = data.read_cases(_beside(folder, table.get("data"), "data"), **options)
        make = functools.partial(data.fit, plant, counts, **arguments)
        if arguments.get("method") == "filter":
            fit = remembered(Fingerprints()(plant, plant.labels, table, counts.to_csv(), repr(counts.attrs)), make)
        else:
            fit = make()
    return dataclasses.replace(fit, warnings=tuple(dict.fromkeys([*heard, *fit.warnings])))


def _with_priors(entries: Mapping[str, Any]) -> dict[str, Any]:
    """A range or a table is a prior, written as in `uncertain`. A number stays a guess."""
    from scipy import stats

    found = dict(entries)
    for name, description in entries.items():
        if isinstance(description, Mapping | list):
            with located(name):
                prior = _distribution(description)
            found[name] = stats.uniform(prior[0], prior[1] - prior[0]) if isinstance(prior, tuple) else prior
    return found


def fitted(fit: Any, key: str = "uncertain", word: str = "fit") -> Any:
    if fit is None:
        other = "give each parameter a range" if key == "uncertain" else "describe the reports in a table"
        raise InputError(f'{key} = "{word}" needs a [fit] section. Add one, or {other}.')
    return fit


def read_uncertain(table: object, plant: Plant, fit: Any) -> Any:
    if table == "fit":
        return fitted(fit)
    if table == "fit.box":
        return FitRanges(fitted(fit).box) or None
    if table == "today":
        return fitted(fit, word="today").nowcast()
    given = checks.mapping(table, 'uncertain, if it is not "fit", "fit.box" or "today",', "{beta = [0.25, 0.3]}")
    check_keys(given, [*plant.params, *plant.states, *plant.stages], "parameter")
    distributions = {}
    for name, description in given.items():
        with located(name):
            distributions[name] = _distribution(description)
    return distributions or None


def _distribution(description: Any) -> Any:
    """A pair is a uniform range. A table names one of SciPy's distributions, and gives its arguments."""
    if not isinstance(description, Mapping):
        return tuple(checks.finite(end, "An end of the range") for end in checks.interval(description, "The range"))
    from scipy import stats

    families = {name: each for name, each in vars(stats).items() if isinstance(each, stats.rv_continuous)}
    name = description.get("distribution")
    if name is None:
        raise InputError('Name the distribution, as in {distribution = "lognorm", s = 0.1, scale = 0.3}.')
    if not isinstance(name, str) or name not in families:
        raise unknown_name(name, families, "distribution")
    shapes = (families[name].shapes or "").replace(",", " ").split()
    check_keys(description, ["distribution", *shapes, "loc", "scale"], f"argument of {name}")
    if missing := [shape for shape in shapes if shape not in description]:
        raise InputError(f"{name} needs {' and '.join(missing)}, as in scipy.stats.{name}.")
    numbers = {key: checks.real(value, key) for key, value in description.items() if key != "distribution"}
    distribution = families[name](**numbers)
    low, high = distribution.support()
    if not low < high:
        raise InputError(f"{name} is not defined for {numbers}. Check them against scipy.stats.{name}.")
    return distribution


def _beside(folder: Path, name: object, key: str) -> Path:
    if not isinstance(name, str) or not name or "\0" in name:
        raise InputError(f'{key} must name a file beside the study, as "cases.csv" does, not {shorten(name)}.')
    return folder / name
