"""From a file's text to libSBML's document.

libSBML is C++, and can be crashed by deep nesting or made to open other files. So it never sees the file itself, only
a copy of its core elements and MathML, within limits and without document type, packages, notes or annotations.
"""

import re
from collections.abc import Mapping
from typing import Any, NoReturn, TypeAlias
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from epictrl.errors import InputError, import_extra, shorten

MAX_BYTES = 16 * 2**20
MAX_ELEMENTS = 500_000
MAX_FORMULA_ELEMENTS = 5_000
MAX_NESTING = 200

Element: TypeAlias = Any
"""An object of libSBML, which has no type annotations."""

_SBML = "http://www.sbml.org/sbml/"
_MATHML = "http://www.w3.org/1998/Math/MathML"
_PACKAGE = re.compile(rf"{re.escape(_SBML)}level3/version\d/(\w+)/")
_PACKAGES_WITH_DYNAMICS = {"arrays", "comp", "distrib", "dyn", "multi", "qual", "spatial"}
_REMARKS = {"notes", "annotation", "annotation-xml", "message", "listOfUnitDefinitions", "metaid", "sboTerm"}
_EMPTY_LISTS = {20203, 21103, 21123}
"""libSBML's codes for a list without entries, which is against the standard but means what it seems to."""


def cannot_hold(what: str, mend: str) -> InputError:
    return InputError(f"{what}, which a plant cannot hold. {mend}")


def read_document(text: str) -> Element:
    libsbml = import_extra("libsbml", "sbml", "read_sbml")
    document = libsbml.readSBMLFromString(_CoreCopy().of(text))
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and error.getErrorId() not in _EMPTY_LISTS:
            # The last line of libSBML's message is about this file, and the others quote the standard.
            detail = " ".join(error.getMessage().strip().rpartition("\n")[2].split())
            detail = re.sub(r"http\S+ | To represent.*| For more information.*", "", detail)[:300].rstrip(".")
            raise InputError(
                f"This is not valid SBML, at line {error.getLine()}: {error.getShortMessage()}. {detail}. "
                "Correct it, or export the model again."
            )
    if document.getModel() is None:
        raise InputError("The file holds no model. Export it again.")
    return document


class _CoreCopy:
    """Copies the elements that make up the dynamics, each to the line on which it stood."""

    def __init__(self) -> None:
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.buffer_text = True
        self._parser.StartDoctypeDeclHandler = self._doctype
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._text
        self._parts = ['<?xml version="1.0" encoding="UTF-8"?>']
        self._open: list[str | None] = []  # None for an element that is left out
        self._core, self._line = "", 1
        self._elements = self._in_formula = 0

    def of(self, text: str) -> str:
        if not text.strip():
            raise InputError("The file is empty. Download or export the model again.")
        try:
            # The text is decoded already, whatever its declaration says.
            self._parser.Parse(re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", text), True)
        except expat.ExpatError as error:
            if not self._core:
                raise InputError(f"This is not SBML: it begins with {shorten(text[:80].strip(), 40)}.") from None
            raise InputError(f"The file is damaged or cut short: {error}. Download or export it again.") from None
        return "".join(self._parts)

    def _doctype(self, *_: object) -> None:
        raise InputError(
            "This is not plain SBML: it has a <!DOCTYPE>, whose entities could read other files or fill the memory. "
            "If it is a web page, download the model itself; otherwise remove the declaration."
        )

    def _start(self, name: str, attributes: Mapping[str, str]) -> None:
        space, _, tag = name.rpartition(" ")
        if not self._open:
            self._check_root(space, tag, attributes)
        self._count(space, tag)
        in_remark = bool(self._open) and self._open[-1] is None
        if not in_remark and _package(space) in _PACKAGES_WITH_DYNAMICS:
            _refuse_package(space)
        if in_remark or tag in _REMARKS or (_package(space) and space != self._core):
            self._open.append(None)
            return
        kept = {key: value for key, value in attributes.items() if " " not in key and key not in _REMARKS}
        if tag in ("sbml", "math"):
            kept["xmlns"] = space
        line = self._parser.CurrentLineNumber
        written = "".join(f" {key}={quoteattr(value)}" for key, value in kept.items())
        self._parts.append("\n" * (line - self._line) + f"<{tag}{written}>")
        self._line = line
        self._open.append(tag)

    def _end(self, _: str) -> None:
        if tag := self._open.pop():
            self._parts.append(f"</{tag}>")

    def _text(self, text: str) -> None:
        if self._open[-1]:
            self._parts.append(escape(text.replace("\n", " ")))

    def _check_root(self, space: str, tag: str, attributes: Mapping[str, str]) -> None:
        if tag != "sbml" or not space.startswith(_SBML):
            raise InputError(
                f"This is XML, but not SBML: its root is {shorten(tag)}, in the namespace {shorten(space)}. "
                "Export the model as SBML."
            )
        if (level := attributes.get("level", "").strip()) not in ("2", "3"):
            raise InputError(f"Its SBML level is {shorten(level)}, but only 2 and 3 are read. Convert it to either.")
        for key, value in attributes.items():
            if key.endswith(" required") and value.strip() in ("true", "1"):
                _refuse_package(key.removesuffix(" required"))
        self._core = space

    def _count(self, space: str, tag: str) -> None:
        self._elements += 1
        if tag == "math" and "math" not in self._open:
            self._in_formula = 0
        self._in_formula += space == _MATHML or "math" in self._open
        for count, limit, what in (
            (self._elements, MAX_ELEMENTS, "elements"),
            (self._in_formula, MAX_FORMULA_ELEMENTS, "elements in one formula"),
            (len(self._open), MAX_NESTING, "levels of nesting"),
        ):
            if count > limit:
                line = self._parser.CurrentLineNumber
                raise InputError(f"At line {line} the file is past the limit of {limit:,} {what}. Simplify the model.")


def _package(space: str) -> str | None:
    """The name of the package that a namespace belongs to. Core SBML and MathML belong to none."""
    if found := _PACKAGE.match(space):
        return found[1]
    return None if space.startswith(_SBML) or space in (_MATHML, "") else space


def _refuse_package(space: str) -> NoReturn:
    raise cannot_hold(
        f"The model needs the SBML package {shorten(_package(space))}",
        "Export it as core SBML, with any submodels flattened.",
    )
