"""Read an SBML file as an ordinary `Plant`.

`document` makes the file safe for libSBML. `contents` turns libSBML's objects into plain data, with each formula as
text of the plants' language. `quantities`, `reactions` and `events` decide what each part becomes, and `entry` joins
them.
"""

from epictrl.model.sbml.entry import read_sbml

__all__ = ["read_sbml"]
