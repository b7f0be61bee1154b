"""libSBML's trees of MathML as text of the plants' language, with each call of a function definition written out."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

from epictrl.errors import InputError, import_extra, shorten
from epictrl.model.parser import MAX_DEPTH, MAX_LENGTH
from epictrl.model.sbml.document import Element, cannot_hold
from epictrl.model.sbml.formulas import (
    PI,
    Binding,
    compared,
    enclosed,
    joined,
    number,
    product,
    quotient,
    substituted,
    total,
)

MAX_OPERATIONS = 10_000
"""In one formula. A few short functions can call one another 2^50 times, and still give a short result."""
MAX_WORK = 10_000_000
"""The characters written for all formulas and their parts."""
_WORK_OF_A_NODE = 50
_MOST_NESTED_PIECES = 20

_CONSTANTS = {
    "CONSTANT_E": "exp(1)",
    "CONSTANT_PI": PI,
    "CONSTANT_TRUE": "1",
    "CONSTANT_FALSE": "0",
    "NAME_TIME": "t",
    "NAME_AVOGADRO": "6.02214179e23",
}
_COMPARISONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "GT": ">", "LEQ": "<=", "GEQ": ">="}
_SHARED = {name.upper(): name for name in ("abs", "exp", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh")}
_CALLS = _SHARED | {"LN": "log", "CEILING": "ceil", "ARCTAN": "atan", "MIN": "min", "MAX": "max", "DELAY": "past"}
_IDENTITIES = {
    ("SEC", 1): "1/cos(x)",
    ("CSC", 1): "1/sin(x)",
    ("COT", 1): "cos(x)/sin(x)",
    ("SECH", 1): "1/cosh(x)",
    ("CSCH", 1): "1/sinh(x)",
    ("COTH", 1): "1/tanh(x)",
    ("ARCSIN", 1): "2*atan(x/(1 + sqrt(1 - x^2)))",
    ("ARCCOS", 1): f"{PI}/2 - 2*atan(x/(1 + sqrt(1 - x^2)))",
    ("ARCCSC", 1): "2*atan(1/x/(1 + sqrt(1 - 1/x^2)))",
    ("ARCSEC", 1): f"{PI}/2 - 2*atan(1/x/(1 + sqrt(1 - 1/x^2)))",
    ("ARCCOT", 1): "atan(1/x)",
    ("ARCSINH", 1): "log(x + sqrt(x^2 + 1))",
    ("ARCCOSH", 1): "log(x + sqrt(x^2 - 1))",
    ("ARCTANH", 1): "log((1 + x)/(1 - x))/2",
    ("ARCCSCH", 1): "log(1/x + sqrt(1/x^2 + 1))",
    ("ARCSECH", 1): "log(1/x + sqrt(1/x^2 - 1))",
    ("ARCCOTH", 1): "log((x + 1)/(x - 1))/2",
    ("LOG", 2): "log(y)/log(x)",
    ("ROOT", 2): "y^(1/x)",
    ("POWER", 2): "x^y",
    ("QUOTIENT", 2): "sign(x/y)*floor(abs(x/y))",
    ("REM", 2): "sign(x)*mod(abs(x), abs(y))",
    ("NOT", 1): "not x",
    ("IMPLIES", 2): "not x or y",
}
"""By operation and number of arguments, which are x and y."""


class MathReader:
    """`meanings` holds the text for each id of the model, and `functions` the tree of each function definition.

    `rate_of` gives the text for the rate of change of one of those meanings.
    """

    def __init__(
        self, meanings: Mapping[str, str], functions: Mapping[str, Element], rate_of: Callable[[str], str]
    ) -> None:
        self._meanings, self._functions, self._rate_of = meanings, functions, rate_of
        self._where, self._operations, self._work = "", 0, 0
        self.incomplete: list[str] = []
        """The formulas with a piecewise that has no otherwise."""

    def read(self, tree: Element, where: str, local: Mapping[str, str] | None = None) -> str:
        """`where` says in errors what the formula is, as in "The rule for N"."""
        if tree is None:
            raise InputError(f"{where} has no formula. Give it one, or remove it.")
        self._where, self._operations = where, 0
        return self._read(tree, local or {}, 0)

    def _read(self, node: Element, local: Mapping[str, str], depth: int) -> str:
        if depth > MAX_DEPTH:
            raise self._too_large(f"{MAX_DEPTH} levels of nesting (does a function call itself?)")
        operation = _node_types().get(node.getType(), "UNKNOWN")
        arguments = [self._read(child, local, depth + 1) for child in _operands(node, operation)]
        if operation == "NAME":
            text = self._name(node.getName(), local)
        elif len(arguments) == 1 and self._is_rate_of(node, operation):
            text = self._rate_of(arguments[0])
        elif operation == "FUNCTION":
            body, bound = self._function(node.getName(), arguments)
            text = self._read(body, bound, depth + 1)
        elif node.isNumber():
            text = self._number(node, operation)
        else:
            text = _CONSTANTS.get(operation) or self._operation(operation, arguments)
        self._operations += 1
        self._work += len(text) + _WORK_OF_A_NODE
        if len(text) > MAX_LENGTH:
            raise self._too_large(f"{MAX_LENGTH:,} characters")
        if self._operations > MAX_OPERATIONS:
            raise self._too_large(f"{MAX_OPERATIONS:,} operations")
        if self._work > MAX_WORK:
            raise self._too_large("the work that all of a file's formulas may take")
        return text

    def _is_rate_of(self, node: Element, operation: str) -> bool:
        """Before Level 3 Version 2 had rateOf, it was declared as a function whose body is NaN."""
        if operation == "FUNCTION" and node.getName() == "rateOf" and (tree := self._functions.get("rateOf")):
            return bool(tree.getNumChildren() == 2 and tree.getChild(1).isNaN())
        return operation == "FUNCTION_RATE_OF"

    def _too_large(self, limit: str) -> InputError:
        return InputError(f"{self._where}, with its functions written out, is past the limit of {limit}. Simplify it.")

    def _name(self, name: str, local: Mapping[str, str]) -> str:
        if (meaning := local.get(name, self._meanings.get(name))) is None:
            raise InputError(f"{self._where} uses {shorten(name)}, which the file does not declare. Declare it.")
        return meaning

    def _number(self, node: Element, operation: str) -> str:
        if not math.isfinite(value := node.getValue()):
            raise cannot_hold(f"{self._where} holds the number {value}", "Write a finite one.")
        if operation == "RATIONAL":
            return quotient(str(node.getNumerator()), str(node.getDenominator()))
        # libSBML multiplies the parts out, and would make 1.1e-5 into 1.1000000000000001e-05.
        return number(float(f"{value:.15g}") if operation == "REAL_E" else value)

    def _function(self, name: str, arguments: Sequence[str]) -> tuple[Element, dict[str, str]]:
        """The body of a function definition, and what its variables stand for."""
        tree = self._functions.get(name)
        if tree is None or not tree.isLambda() or not tree.getNumChildren():
            raise InputError(f"{self._where} calls {shorten(name)}, which the file does not define. Define it.")
        *variables, body = map(tree.getChild, range(tree.getNumChildren()))
        if len(variables) != len(arguments):
            raise InputError(
                f"{self._where} gives {name} {len(arguments)} argument(s), but it takes {len(variables)}. Correct it."
            )
        return body, {variable.getName(): argument for variable, argument in zip(variables, arguments, strict=True)}

    def _operation(self, operation: str, arguments: list[str]) -> str:
        name = operation.partition("_")[2] or operation
        match name, arguments:
            case "PLUS", _:
                return total(arguments)
            case "TIMES", _:
                return product(*arguments)
            case "MINUS", [value]:
                return f"-{enclosed(value, Binding.PRODUCT)}"
            case "MINUS", [first, second]:
                return f"{enclosed(first, Binding.SUM)} - {enclosed(second, Binding.PRODUCT)}"
            case "DIVIDE", [top, bottom]:
                return quotient(top, bottom)
            case "ROOT", ["2", value] | [value]:
                return f"sqrt({value})"
            case "LOG", ["10", value] | [value]:
                return f"log10({value})"
            case "MIN" | "MAX", [value]:
                return value
            case "AND" | "OR", _:
                return joined(name.lower(), arguments)
            case "XOR", _:
                return f"mod({total(compared('!=', each, '0') for each in arguments)}, 2)"
            case "PIECEWISE", [_, *_]:
                if len(arguments) % 2 == 0:
                    self.incomplete.append(self._where)
                return _piecewise(arguments)
            case _, [_, _, *_] if name in _COMPARISONS:
                return compared(_COMPARISONS[name], *arguments)
            case _ if name in _CALLS:
                return f"{_CALLS[name]}({', '.join(arguments)})"
            case _ if identity := _IDENTITIES.get((name, len(arguments))):
                return substituted(identity, dict(zip("xy", arguments, strict=False)))
        raise cannot_hold(
            f"{self._where} uses {name.lower()} with {len(arguments)} argument(s)", "Write it in another way."
        )


def _piecewise(parts: Sequence[str]) -> str:
    """The parts are value, condition, value, condition, ..., and perhaps a value for all other cases, or else 0."""
    if (pieces := len(parts) // 2) > _MOST_NESTED_PIECES:  # a table of daily values would nest too deeply
        first, rest = parts[: pieces // 2 * 2], parts[pieces // 2 * 2 :]
        return f"if({joined('or', first[1::2])}, {_piecewise(first)}, {_piecewise(rest)})"
    text = parts[-1] if len(parts) % 2 else "0"
    for value, condition in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
        text = f"if({condition}, {value}, {text})"
    return text


def _operands(node: Element, operation: str) -> list[Element]:
    """libSBML holds a + b + c as (a + b) + c. Taken apart again, a long sum is not deep."""
    later: list[Element] = []
    while (
        operation in ("PLUS", "TIMES") and node.getNumChildren() == 2 and node.getChild(0).getType() == node.getType()
    ):
        later.append(node.getChild(1))
        node = node.getChild(0)
    return [*map(node.getChild, range(node.getNumChildren())), *reversed(later)]


@functools.cache
def _node_types() -> dict[int, str]:
    """libSBML's name for each type of node, such as FUNCTION_SIN."""
    libsbml = import_extra("libsbml", "sbml", "read_sbml")
    return {code: name.removeprefix("AST_") for name, code in vars(libsbml).items() if name.startswith("AST_")}
