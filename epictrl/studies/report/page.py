"""The report's page: one file of HTML with no script, that loads nothing. Every value in it is escaped."""

import base64
import re
import unicodedata
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup

FORMAT_VERSION = 1
_TOKEN = re.compile(
    r"(?P<number>\d[\d.]*(?:e[-+]?\d+)?)|(?P<name>[^\W\d]\w*(?:\[[\d,]+\])*)(?P<call>\()?|\^[\d.]+|[<>]=|."
)
_SIGNS = {"*": "\u2009", "-": "−", "<=": "≤", ">=": "≥"}


def render(**content: Any) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(typeset=typeset, base64=lambda data: base64.b64encode(data).decode())
    template = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(format_version=FORMAT_VERSION, **content)


def typeset(formula: str) -> Markup:
    """A formula in the notation that users type, with Greek letters, subscripts and powers."""
    parts: list[str] = []
    for token in _TOKEN.finditer(formula):
        if token["name"] and not token["call"]:
            parts.append(_name(token["name"]))
        elif re.fullmatch(r"\^[\d.]+", token[0]):
            parts.append(Markup("<sup>{}</sup>").format(token[0][1:]))
        else:
            parts.append(_SIGNS.get(token[0], token[0]))
    return Markup().join(parts)


def _name(name: str) -> Markup:
    parts = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|(\d+)|\[([\d,]+)\])?", name)
    if parts is None:
        return Markup("<var>{}</var>").format(name)
    stem, index = parts[1], "".join(filter(None, parts.groups()[1:]))
    if stem.isascii() and (stem.islower() or stem.istitle()):
        letter = f"GREEK {'SMALL' if stem.islower() else 'CAPITAL'} LETTER {stem.upper().replace('LAMBDA', 'LAMDA')}"
        try:
            stem = unicodedata.lookup(letter)
        except KeyError:
            stem = parts[1]
    return Markup("<var>{}</var><sub>{}</sub>" if index else "<var>{}</var>").format(stem, index)
