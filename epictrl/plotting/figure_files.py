"""A figure as the bytes of its files."""

import io
import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 170


def figure_files(figure: "Figure") -> dict[str, bytes]:
    """The figure as PNG and as PDF, whose text journals can edit."""
    import matplotlib

    files = {}
    with matplotlib.rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a glyph that the font lacks, or a label that leaves no room
        for suffix, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
            figure.savefig(buffer := io.BytesIO(), format=suffix, dpi=_DPI, metadata=metadata, facecolor="white")
            files[suffix] = buffer.getvalue()
            figure.set_layout_engine("none")  # it is laid out now
    return files
