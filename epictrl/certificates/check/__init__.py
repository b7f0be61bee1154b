"""The trusted checker: all that `verify` relies on, beside the packages `model`, `loop` and `exact`.

It has no solver, no compiler, no search and no mutable state. Begin with `evidence.check`.
"""
