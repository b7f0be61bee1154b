"""Text to SymPy, from an allow-list. User text never reaches `eval`, `sympify` or Python's own parser."""

import functools
import itertools
import numbers
import re
from collections.abc import Callable, Mapping

import sympy as sp

from epictrl.errors import InputError, shorten, unknown_name
from epictrl.model import algebra, checks
from epictrl.model.evaluation import subexpressions, symbols_in
from epictrl.model.functions import IsZero, Maximum, Minimum, Past, Where, truth
from epictrl.model.names import KEYWORDS, NAME, is_noise, symbol

MAX_LENGTH = 20_000
MAX_NESTING = 40
MAX_DEPTH = 120
MAX_NODES = 100_000

_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<mark>\*\*|<=|>=|==|!=|&&|\|\||\S))"
)
_SPELLINGS = {
    **{"**": "^", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "≠": "!="},
    **{"&": "and", "&&": "and", "|": "or", "||": "or"},
}
_DIFFERENTIAL = re.compile(r"dt|d[BWw]_?\w?")
_END = ("end", "")

Calls = Mapping[str, Callable[[sp.Expr], sp.Expr]]


def parse(
    text: str | float,
    names: Mapping[str, sp.Expr],
    where: str = "the expression",
    *,
    noises: bool = False,
    delays: bool = False,
    calls: Calls | None = None,
) -> sp.Expr:
    """Parse `text`, in which `names` are known, and `dW`, `dW1`, ... too if `noises` is set.

    `where` says in errors what the text is. `calls` adds functions of one argument, such as `held`. With
    `delays`, `past(x, delay)` is known.
    """
    if isinstance(text, numbers.Real):
        text = repr(checks.finite(text, where))
    if not isinstance(text, str):
        raise InputError(f"Expected text such as 'beta*S*I' for {where}, not {shorten(text)}.")
    parser = _Parser(text, names, where, noises, calls or {})
    if delays:
        parser.functions["past"] = (2, _past)
    try:
        expression = parser.whole()
    except algebra.BadValueError as error:
        raise parser.error(str(error)) from None
    _check_size(expression, parser)
    return expression


def names_in(text: str | float) -> list[str]:
    """The names that `text` mentions, in order."""
    return [match["name"] for match in _TOKEN.finditer(str(text)[:MAX_LENGTH].strip()) if match["name"]]


def _past(value: sp.Expr, delay: sp.Expr) -> sp.Expr:
    if any(isinstance(node, Past) for node in subexpressions([value])):
        raise algebra.BadValueError("one past() stands inside another; add their delays up")
    if any(is_noise(each.name) for each in symbols_in([value])):
        raise algebra.BadValueError("a noise has no past; take it out of past()")
    return Past(value, delay)


def _check_size(expression: sp.Expr, parser: "_Parser", copies: int = 1) -> None:
    """Definitions are inlined, so a short text can stand for a vast tree."""
    size: dict[sp.Expr, int] = {}
    depth: dict[sp.Expr, int] = {}
    for node in subexpressions([expression]):
        size[node] = 1 + sum(size[arg] for arg in node.args)
        depth[node] = 1 + max((depth[arg] for arg in node.args), default=0)
        if node.is_Pow and node.exp.is_Number and abs(node.exp) > algebra.MAX_EXPONENT:
            raise parser.error(f"an exponent is past the limit of {algebra.MAX_EXPONENT}; check its powers")
        if node.is_Atom and node.is_number and not node.is_real:
            raise parser.error("a constant in it is undefined; check its powers, roots and divisions")
    if size[expression] * copies > MAX_NODES or depth[expression] > MAX_DEPTH:
        raise parser.error(
            f"with its definitions written out it is past the limit of {MAX_NODES:,} terms "
            f"or {MAX_DEPTH} levels of nesting; simplify it"
        )


class _Parser:
    """Recursive descent, one method for each level of precedence, loosest first."""

    def __init__(self, text: str, names: Mapping[str, sp.Expr], where: str, noises: bool, calls: Calls) -> None:
        self.text, self.names, self.where, self.noises = text, names, where, noises
        self.functions = dict(algebra.FUNCTIONS)
        self.functions |= {name: (1, call) for name, call in calls.items()}
        if len(text) > MAX_LENGTH:
            raise self.error(f"it is longer than the limit of {MAX_LENGTH:,} characters; split it into definitions")
        found = ((str(match.lastgroup), match[0].strip()) for match in _TOKEN.finditer(text.strip()))
        self.tokens = [*((kind, _SPELLINGS.get(word, word)) for kind, word in found), _END][::-1]
        self.nesting = 0
        # For each open sum(), the names in it that stand for a member of each group.
        self.summed: list[dict[str, sp.Symbol]] = []
        self.index = ""

    def error(self, cause: str) -> InputError:
        return InputError(f"Cannot read {self.where}, {shorten(self.text)}: {cause}.")

    def take(self, *words: str) -> str | None:
        return self.tokens.pop()[1] if self.tokens[-1][1] in words else None

    def expect(self, word: str) -> None:
        if not self.take(word):
            raise self.unexpected(repr(word))

    def unexpected(self, wanted: str) -> InputError:
        kind, word = self.tokens[-1]
        if kind == "end":
            return self.error(f"it ends where {wanted} should follow")
        hint = " (write '*' for a product)" if (kind != "mark" and word not in KEYWORDS) or word == "(" else ""
        return self.error(f"expected {wanted} but found {word!r}{' (compare with ==)' if word == '=' else hint}")

    def nested(self, rule: Callable[[], sp.Expr]) -> sp.Expr:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise self.error(f"it is past the limit of {MAX_NESTING} levels of nesting; flatten it")
        expression = rule()
        self.nesting -= 1
        return expression

    def whole(self) -> sp.Expr:
        expression = self.choice()
        if self.tokens[-1] != _END:
            raise self.unexpected("an operator")
        return expression

    def choice(self) -> sp.Expr:
        value = self.either()
        if not self.take("if"):
            return value
        condition = self.either()
        self.expect("else")
        return Where(condition, value, self.nested(self.choice))

    def either(self) -> sp.Expr:
        return self.joined("or", Maximum, lambda: self.joined("and", Minimum, self.negation))

    def joined(self, word: str, join: Callable[..., sp.Expr], rule: Callable[[], sp.Expr]) -> sp.Expr:
        parts = [rule()]
        while self.take(word):
            parts.append(rule())
        return parts[0] if len(parts) == 1 else self.chain(join, [truth(part) for part in parts])

    def chain(self, join: Callable[..., sp.Expr], parts: list[sp.Expr]) -> sp.Expr:
        if len(parts) > MAX_DEPTH:
            raise self.error(f"it joins more than the limit of {MAX_DEPTH} conditions; simplify it")
        return functools.reduce(join, parts)

    def negation(self) -> sp.Expr:
        return IsZero(self.nested(self.negation)) if self.take("not") else self.comparison()

    def comparison(self) -> sp.Expr:
        left, tests = self.sum(), []
        while mark := self.take(*algebra.COMPARISONS):
            right = self.sum()
            tests.append(algebra.COMPARISONS[mark](left, right))
            left = right
        return self.chain(Minimum, tests) if tests else left

    def sum(self) -> sp.Expr:
        terms = [self.product()]
        while mark := self.take("+", "-"):
            terms.append(self.product() if mark == "+" else -self.product())
        return algebra.checked(sp.Add(*terms))

    def product(self) -> sp.Expr:
        factors = [self.signed()]
        while mark := self.take("*", "/", "%"):
            factor = self.signed()
            if mark != "*" and factor == 0:
                raise self.error("it divides by zero")
            if mark == "%":
                factors = [algebra.modulo(algebra.checked(sp.Mul(*factors)), factor)]
                _check_size(factors[0], self)
            else:
                factors.append(factor if mark == "*" else 1 / factor)
        return algebra.checked(sp.Mul(*factors))

    def signed(self) -> sp.Expr:
        if mark := self.take("+", "-"):
            return self.nested(self.signed) * (1 if mark == "+" else -1)
        base = self.atom()
        return algebra.power(base, self.nested(self.signed)) if self.take("^") else base

    def atom(self) -> sp.Expr:
        if self.take("("):
            inner = self.nested(self.choice)
            self.expect(")")
            return inner
        kind, word = self.tokens[-1]
        if kind not in ("number", "name") or word in KEYWORDS - {"if"}:
            raise self.unexpected("a number, a name or '('")
        self.tokens.pop()
        if kind == "number":
            return algebra.literal(word)
        if not self.take("("):
            return self.name(word)
        return self.sum_over_groups() if word == "sum" and word not in self.functions else self.call(word)

    def sum_over_groups(self) -> sp.Expr:
        """sum(u*S) is u[0]*S[0] + u[1]*S[1] + ... Without groups there is one term."""
        self.summed.append({})
        term = self.nested(self.choice)
        self.index = self.index if len(self.summed) > 1 else ""
        if self.take(","):
            raise self.error("sum takes one expression and adds it up over the groups; add other terms with +")
        self.expect(")")
        members = {stand_in: self.members(word) for word, stand_in in self.summed.pop().items()}
        counts = set(map(len, members.values())) or {1}
        if len(counts) > 1:
            raise self.error("the names in sum() have different numbers of groups; sum each by itself")
        _check_size(term, self, count := counts.pop())
        terms = [term.xreplace({name: each[group] for name, each in members.items()}) for group in range(count)]
        return algebra.checked(sp.Add(*terms))

    def members(self, word: str) -> list[sp.Expr]:
        indexed = (f"{word}[{group}]" for group in itertools.count())
        return [self.names[name] for name in itertools.takewhile(self.names.__contains__, indexed)]

    def skip_index(self) -> None:
        """Within a sum, S[i] is S. A second letter or an inner sum would ask for a double sum, and is refused."""
        if len(self.summed) == 1 and [word for _, word in self.tokens[-3:]] in (
            ["]", letter, "["] for letter in self.index or "ijk"
        ):
            self.index = self.tokens[-2][1]
            del self.tokens[-3:]

    def name(self, word: str) -> sp.Expr:
        if word in self.names:
            return self.names[word]
        if f"{word}[0]" in self.names and not is_noise(word) and word not in ("pi", "π"):
            if not self.summed:
                raise self.error(f"{word} is split into groups; write sum({word}) for all, or {word}[0] for one")
            self.skip_index()
            return self.summed[-1].setdefault(word, sp.Dummy(word, real=True))
        if is_noise(word):
            if not self.noises:
                raise self.error(f"the noise {word} may stand only in a plant's flows or equations")
            return symbol(word)
        if word in ("pi", "π"):
            return sp.pi
        unknown = unknown_name(word, self.names, where=f"{self.where}, {shorten(self.text)}")
        if not self.noises:
            raise unknown
        if _DIFFERENTIAL.fullmatch(word):
            raise self.error(f"{word} is unknown; write the rate without dt, and name its noises dW, or dW1 and dW2")
        raise InputError(f"{unknown} A new name must be declared in params, inputs or definitions.")

    def call(self, word: str) -> sp.Expr:
        if word not in self.functions:
            if word == "past" and word not in self.names:
                raise self.error(
                    "past() may stand only in a plant or its definitions; for late reports, use Observation"
                )
            if word in self.names:
                if self.tokens[-1][1] == "t":
                    raise self.error(f"{word} is not a function; write {word} alone, or past({word}, 5) for a delay")
                raise self.error(f"{word} is not a function; write {word}*(...) for a product")
            raise unknown_name(word, self.functions, "function", f"{self.where}, {shorten(self.text)}")
        arguments = [self.nested(self.choice)]
        while self.take(","):
            arguments.append(self.nested(self.choice))
        self.expect(")")
        count, build = self.functions[word]
        if not (len(arguments) == count if count else 2 <= len(arguments) <= MAX_DEPTH):
            raise self.error(f"{word} takes {count or f'2 to {MAX_DEPTH}'} argument(s), not {len(arguments)}")
        result = algebra.checked(build(*arguments))
        _check_size(result, self)
        return result
