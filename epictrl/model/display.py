"""A plant's equations, parameters and inputs, as plain text and as LaTeX."""

from __future__ import annotations

import functools
import math
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import sympy as sp
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.printer import Printer
from sympy.printing.str import StrPrinter

from epictrl.model.calendar import Calendar
from epictrl.model.evaluation import subexpressions, symbols_in
from epictrl.model.flows import split_flow, split_noise
from epictrl.model.names import symbol
from epictrl.model.parser import parse
from epictrl.model.regimes import REGIME

_WIDTH = 110
_MOST_LATEX_ROWS = 24
_MOST_NODES = 2000
_TOO_LONG = "(too long to show)"
_BRACKETS = r"\left({}\right)"
_CAPITAL_GREEK = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega"}
_GREEK = (greek_letters_set - {"omicron"}) | _CAPITAL_GREEK


class Shown(Protocol):
    """A plant, as far as it is shown. `Plant` prints itself with this module, and so comes after it."""

    @property
    def states(self) -> Sequence[str]: ...
    @property
    def typed_states(self) -> Sequence[str]: ...
    @property
    def calendar(self) -> Calendar: ...
    @property
    def inputs(self) -> Sequence[str]: ...
    @property
    def noises(self) -> Sequence[str]: ...
    @property
    def infected(self) -> Sequence[str]: ...
    @property
    def definitions(self) -> Mapping[str, str]: ...
    @property
    def params(self) -> Mapping[str, float]: ...
    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]: ...
    @property
    def x0(self) -> Mapping[str, float] | None: ...
    @property
    def demographic_noise(self) -> bool: ...
    def to_dict(self) -> dict[str, Any]: ...


def plant_text(plant: Shown) -> str:
    """The plant for a terminal: its Itô equations, then definitions, parameters, inputs and start."""
    counts = {"state": plant.states, "input": plant.inputs, "noise": plant.noises}
    sizes = ", ".join(f"{len(group)} {kind}{'' if len(group) == 1 else 's'}" for kind, group in counts.items())
    lines = [f"{type(plant).__name__}: {sizes}"]
    width = max(map(len, plant.typed_states))
    for name, terms in _equations(plant).items():
        right = _join_terms(terms, lambda each: expression_text(each, plant.typed_states), str, "({})")
        lines += _wrap(f"  d{name:<{width}} = ", right)
    for name, text in plant.definitions.items():
        lines += _wrap(f"  {name} = ", " ".join(text.split()))
    facts = {
        "parameters": [f"{name}={value:.10g}" for name, value in plant.params.items()],
        "inputs": [_bounded(name, *ends, "<=", ">=") for name, ends in plant.bounds.items()],
        "infected": plant.infected,
        "start": [f"{name}={value:.10g}" for name, value in (plant.x0 or {}).items()],
        "demographic": ["each flow also has a noise of its own, of intensity sqrt(rate)"] * plant.demographic_noise,
    }
    for label, text in [*((label, ", ".join(items)) for label, items in facts.items()), *_further_facts(plant)]:
        lines += _wrap(f"  {label + ':':<13}", text)
    return "\n".join(lines)


def plant_latex(plant: Shown) -> str:
    """The plant as an `aligned` environment, with no dollar signs. A large plant is cut short, and says so."""
    equations = _equations(plant)
    show = functools.partial(expression_latex, states=plant.typed_states)
    rows = [
        rf"d{_name_latex(name)} &= {_join_terms(equations[name], show, _step_latex, _BRACKETS)}"
        for name in plant.typed_states[:_MOST_LATEX_ROWS]
    ]
    parse_text = _opaque_parser(plant)
    rows += [
        f"{_name_latex(name)} &= {show(parse_text(text))}"
        for name, text in list(plant.definitions.items())[:_MOST_LATEX_ROWS]
    ]
    facts = [f"{_name_latex(name)} = {_number_latex(value)}" for name, value in plant.params.items()]
    facts += [
        _bounded(_name_latex(name), *ends, r"\le", r"\ge", _number_latex)
        for name, ends in plant.bounds.items()
        if not all(map(math.isinf, ends))
    ]
    shown = facts[: 2 * _MOST_LATEX_ROWS]
    rows += ["&" + r",\quad ".join(shown[first : first + 6]) for first in range(0, len(shown), 6)]
    if max(len(plant.states), len(plant.definitions)) > _MOST_LATEX_ROWS or len(shown) < len(facts):
        rows.append(r"&\text{and more: print the plant to see it all}")
    if plant.demographic_noise:
        rows.append(r"&\text{with demographic noise on each flow}")
    if kinds := list(dict.fromkeys(label for label, _ in _further_facts(plant) if label != "calendar")):
        rows.append(rf"&\text{{print the plant to see each {', '.join(kinds)}}}")
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


def expression_text(expression: sp.Expr, states: Sequence[str] = ()) -> str:
    """An expression in the notation that users type. In a product the `states` come last, in their order."""
    return _TOO_LONG if _too_long(expression) else _Text(states).doprint(expression).replace("**", "^")


def expression_latex(expression: sp.Expr, states: Sequence[str] = ()) -> str:
    return rf"\text{{{_TOO_LONG}}}" if _too_long(expression) else _Latex(states).doprint(expression)


class _FieldOrder(Printer):
    """Gains before losses, rates before states and decimals as typed: 0.3*beta*S*I, not 3*I*S*beta/10."""

    def __init__(self, states: Sequence[str]) -> None:
        super().__init__({"order": "none"})
        self._ranks = {symbol(name): rank for rank, name in enumerate(states)}

    def _place(self, node: sp.Expr) -> tuple[bool, int]:
        return not node.is_number, max((self._ranks.get(each, -1) for each in symbols_in([node])), default=-1)

    def _print_Add(self, total: sp.Add, order: str | None = None) -> str:
        terms = sorted(total.args, key=lambda term: (_is_negative(term), self._place(term)))
        return super()._print_Add(sp.Add._from_args(terms))

    def _print_Mul(self, product: sp.Mul) -> str:
        first, *rest = sorted(product.args, key=self._place)
        if first.is_Rational and first.q > 2 and 10**400 % first.q == 0:
            first = sp.Float(first)
        return super()._print_Mul(sp.Mul._from_args((first, *rest)))

    def _print_Rational(self, number: sp.Rational) -> str:
        return self._print_Float(number) if 10**400 % number.q == 0 else super()._print_Rational(number)


class _Text(_FieldOrder, StrPrinter):
    def _print_Float(self, number: sp.Number) -> str:
        return f"{float(number):.12g}"


class _Latex(_FieldOrder, LatexPrinter):
    def _print_Symbol(self, name: sp.Symbol, style: str = "plain") -> str:
        return _name_latex(name.name)

    def _print_Float(self, number: sp.Number) -> str:
        return _number_latex(float(number))


def _is_negative(term: sp.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0] < 0)


def _too_long(expression: sp.Expr) -> bool:
    """Shared subexpressions are printed each time that they occur, which can be exponentially often."""
    sizes: dict[sp.Expr, int] = {}
    for node in subexpressions([expression]):
        sizes[node] = 1 + sum(sizes[arg] for arg in node.args)
    return sizes[expression] > _MOST_NODES * 10 or len(sizes) > _MOST_NODES


def _further_facts(plant: Shown) -> list[tuple[str, str]]:
    """A label and a line for all that the equations do not show."""
    source = plant.to_dict()
    facts = [("event", _event_text(event)) for event in source.get("events", ())]
    if regimes := source.get("regimes"):
        switching = "".join(f"; {name} is {name}[{REGIME}]" for name in regimes["params"])
        facts.append(
            ("regime", f"starts at {regimes['start']}; rates from row to column {regimes['rates']}{switching}")
        )
    facts += [("stage chain", f"{name} has {count} stages") for name, count in source.get("stages", {}).items()]
    for name, series in source.get("series", {}).items():
        times, kind = series["times"], "interpolated" if series["linear"] else "held"
        span = f"from {plant.calendar.own.named(times[0])} to {plant.calendar.own.named(times[-1])}"
        facts.append(("series", f"{name} has {len(times)} {kind} values, {span}"))
    if elapsed := source.get("elapsed"):
        return [*facts, ("calendar", f"runs start at {plant.calendar.own.named(elapsed)} of the plant's own time")]
    return facts + [("calendar", f"t is in days from {source.get('start_date')}")] * ("start_date" in source)


def _event_text(event: Mapping[str, Any]) -> str:
    def listed(value: Any, separator: str) -> str:
        items = value if isinstance(value, list) else [value]
        return separator.join(f"{each:.10g}" if isinstance(each, float) else str(each) for each in items)

    timing = " ".join(f"{key} {listed(value, ', ')}" for key, value in event.items() if key != "do")
    return f"{timing}, do {listed(event['do'], '; ')}"


def _opaque_parser(plant: Shown) -> Callable[[str], sp.Expr]:
    """One that leaves definitions, series, totals and the regimes' parameters as names."""
    source = plant.to_dict()
    switching = [*source["regimes"]["params"], REGIME] if "regimes" in source else []
    declared = (*plant.states, *plant.typed_states, *plant.inputs, *plant.params, *plant.definitions)
    names = {name: symbol(name) for name in (*declared, *source.get("series", ()), *switching, "t")}
    return lambda text: parse(plant.calendar.own.with_times(text), names, noises=True, delays=True)


def _equations(plant: Shown) -> dict[str, dict[str, sp.Expr]]:
    """Each state's coefficient of dt and of each typed noise, with the definitions left as names."""
    source, parse_text = plant.to_dict(), _opaque_parser(plant)
    typed = [split_flow(text) for text in source.get("flows", ())]
    typed += [(None, name, text) for name, text in source.get("equations", {}).items()]
    terms: dict[str | None, dict[str, list[sp.Expr]]] = {name: {"dt": []} for name in (*plant.typed_states, None)}
    for origin, target, text in typed:
        rate, noise = split_noise(parse_text(text), "a flow")
        for step, part in {"dt": rate, **noise}.items():
            terms[target].setdefault(step, []).append(part)
            terms[origin].setdefault(step, []).append(-part)
    return {name: {step: sp.Add(*parts) for step, parts in terms[name].items()} for name in plant.typed_states}


def _join_terms(
    terms: dict[str, sp.Expr], show: Callable[[sp.Expr], str], show_step: Callable[[str], str], brackets: str
) -> str:
    text = ""
    for step, coefficient in terms.items():
        if coefficient == 0:
            continue
        negative = _is_negative(coefficient)
        body = show(-coefficient if negative else coefficient)
        sign = (" - " if negative else " + ") if text else "-" * negative
        text += f"{sign}{brackets.format(body) if coefficient.is_Add else body} {show_step(step)}"
    return text or "0"


def _step_latex(step: str) -> str:
    return r"\,d" + _name_latex(step[1:])


def _name_latex(name: str) -> str:
    """beta_A as β with the subscript A; k1 and I[0] likewise."""
    stem, *indices = re.findall(r"[^\W\d_]+|\d+", name) or [""]
    if name.startswith("_") or name.endswith("_"):
        return r"\mathrm{" + name.replace("_", r"\_") + "}"
    subscript = f"_{{{','.join(map(_word_latex, indices))}}}" if indices else ""
    return _word_latex(stem) + subscript


def _word_latex(word: str) -> str:
    if word in _GREEK:
        return f"\\{word}"
    return word if len(word) == 1 or word.isdigit() else rf"\mathrm{{{word}}}"


def _number_latex(value: float) -> str:
    digits, _, power = f"{value:.10g}".partition("e")
    return rf"{digits} \cdot 10^{{{int(power)}}}" if power else digits


def _bounded(
    name: str, low: float, high: float, at_most: str, at_least: str, show: Callable[[float], str] = "{:g}".format
) -> str:
    if math.isinf(high):
        return name if math.isinf(low) else f"{name} {at_least} {show(low)}"
    lower = "" if math.isinf(low) else f"{show(low)} {at_most} "
    return f"{lower}{name} {at_most} {show(high)}"


def _wrap(lead: str, text: str) -> Iterable[str]:
    return textwrap.wrap(
        text,
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )
