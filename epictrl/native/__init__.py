"""Native code: expressions and numba drivers, compiled once and cached on disk.

`compile_expressions` gives a function `f(x, p, out)` on three arrays of doubles. A driver is a numba function of one
named tuple; it calls such a function through its address with `intrinsics.call`, so it is compiled once for all models.
"""

from epictrl.native.cache import cache_folder
from epictrl.native.functions import NativeFunction, compile_expressions, run_driver

__all__ = ["NativeFunction", "cache_folder", "compile_expressions", "run_driver"]
