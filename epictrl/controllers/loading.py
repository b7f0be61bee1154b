"""Read a saved certificate. It holds a controller, which only this package can rebuild."""

import os

from epictrl.certificates.certificate import Certificate
from epictrl.certificates.formats.reading import MAX_BYTES, parse_certificate
from epictrl.controllers.base import controller_from_dict
from epictrl.files import read_text


def load_certificate(path: str | os.PathLike[str]) -> Certificate:
    """Read a file written by `Certificate.save`. Reading proves nothing: call `verify()` on the result."""
    return certificate_from_text(read_text(path, limit=MAX_BYTES), str(path))


def certificate_from_text(text: str, source: str = "") -> Certificate:
    return parse_certificate(text, source, controller_from_dict)
