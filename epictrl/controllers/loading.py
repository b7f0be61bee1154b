"""Read a saved certificate or assurance. It holds a controller, which only this package can rebuild."""

import os
import re
from typing import TYPE_CHECKING

from epictrl.certificates.certificate import Certificate
from epictrl.certificates.formats.reading import MAX_BYTES, parse_certificate
from epictrl.controllers.base import controller_from_dict
from epictrl.files import read_text

if TYPE_CHECKING:
    from epictrl.assurance.result import Assurance

# Only a choice of reader. Each one checks the format for itself.
_IS_ASSURANCE = re.compile(r'"format"\s*:\s*"epictrl assurance"')


def load_certificate(path: str | os.PathLike[str]) -> Certificate:
    """Read a file written by `Certificate.save`. Reading proves nothing: call `verify()` on the result."""
    return certificate_from_text(read_text(path, limit=MAX_BYTES), str(path))


def certificate_from_text(text: str, source: str = "") -> Certificate:
    return parse_certificate(text, source, controller_from_dict)


def load_assurance(path: str | os.PathLike[str]) -> "Assurance":
    """Read a file written by `Assurance.save`. Reading runs nothing: call `verify()` on the result."""
    return assurance_from_text(read_text(path, limit=MAX_BYTES), str(path))


def assurance_from_text(text: str, source: str = "") -> "Assurance":
    from epictrl.assurance.reading import parse_assurance

    return parse_assurance(text, source, controller_from_dict)


def saved_from_text(text: str, source: str = "") -> "Certificate | Assurance":
    """Whichever of the two the text holds."""
    return (assurance_from_text if _IS_ASSURANCE.search(text) else certificate_from_text)(text, source)
