"""`epictrl list [NAME]`: the plants and controllers that a study can name, with their arguments."""

import argparse
import inspect
import textwrap
from typing import Any

from epictrl.errors import unknown_name


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", help='"plants", "controllers", or one of them to describe in full')


def run(args: argparse.Namespace) -> int:
    from epictrl.controllers.base import controller_types
    from epictrl.plants import PUBLISHED

    plants: dict[str, Any] = PUBLISHED
    controllers: dict[str, Any] = controller_types()
    if args.name in plants:
        parts = [_plant(plants[args.name]), inspect.getdoc(plants[args.name]) or "", str(plants[args.name]())]
    elif args.name in controllers:
        kind = controllers[args.name]
        design = [f"design: {inspect.getdoc(kind.design)}"] if hasattr(kind, "design") else []
        parts = [_controller(kind), inspect.getdoc(kind) or "", *design]
    elif args.name in (None, "plants", "controllers"):
        parts = []
        if args.name != "controllers":
            parts += ['Plants ([plant] model = "...", or type your own flows)', *map(_plant, plants.values())]
            parts.append(_own_plant())
        if args.name != "plants":
            parts += ['Controllers ([controllers.NAME] type = "...")', "none\n    No control."]
            parts += map(_controller, controllers.values())
        parts.append("For the meaning of each argument: epictrl list NAME")
    else:
        raise unknown_name(args.name, [*plants, *controllers, "plants", "controllers"], "plant or controller")
    print("\n\n".join(parts))
    return 0


def _own_plant() -> str:
    from epictrl.model import Plant
    from epictrl.studies.spec.arguments import parameters

    keys = ", ".join([*parameters(Plant), "groups"])
    return "Your own\n" + textwrap.fill(keys, 100, initial_indent=f"    {'keys:':<14}", subsequent_indent=" " * 18)


def _plant(kind: Any) -> str:
    plant = kind()
    params = ", ".join(f"{name}={value:g}" for name, value in plant.params.items())
    facts = {"states": ", ".join(plant.states), "inputs": ", ".join(plant.inputs), "params": params}
    return _entry(kind, {**facts, "options": _arguments(kind, "x0", *plant.params)})


def _controller(kind: Any) -> str:
    design = _arguments(kind.design, "plant") if hasattr(kind, "design") else ""
    direct = _arguments(kind)
    if direct.startswith("plant,"):  # a plan is the outcome of a design, and nobody types one in
        return _entry(kind, {"arguments": design})
    return _entry(kind, {"arguments": direct, "or to design": design})


def _arguments(function: Any, *hidden: str) -> str:
    from epictrl.studies.spec.arguments import parameters

    shown = [each for name, each in parameters(function).items() if name not in hidden]
    return ", ".join(each.name if each.default is each.empty else f"{each.name}={each.default!r}" for each in shown)


def _entry(kind: Any, facts: dict[str, str]) -> str:
    summary = " ".join((inspect.getdoc(kind) or "").partition("\n\n")[0].split())
    lines = [kind.__name__, textwrap.fill(summary, 100, initial_indent="    ", subsequent_indent="    ")]
    for label, text in facts.items():
        lines.append(textwrap.fill(text, 100, initial_indent=f"    {label + ':':<14}", subsequent_indent=" " * 18))
    return "\n".join(filter(None, lines))
