"""Which C library a kernel's exp, log and sin come from.

A Windows process holds several C libraries, whose last bits differ, and LLVM takes the first that it finds. Importing
numba points it at Python's own. So a kernel would give other numbers after a driver had been compiled than when all
came from the cache.
"""

import ctypes
import sys

import llvmlite.binding as llvm

FUNCTIONS = (
    *("exp", "log", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "pow"),
    *("exp2", "ldexp", "floor", "fma", "sqrt"),  # LLVM may put these in of its own accord
)


def bind_maths() -> None:
    """Bind the functions to the library that Python itself uses. Other systems have only one."""
    if sys.platform == "win32":
        library = ctypes.CDLL("ucrtbase")
        for name in FUNCTIONS:
            llvm.add_symbol(name, ctypes.cast(getattr(library, name), ctypes.c_void_p).value)
