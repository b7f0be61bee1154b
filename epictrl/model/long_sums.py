"""Evaluate on large arrays without keeping every term of a contact matrix."""

from typing import Any

import sympy as sp

from epictrl.model.evaluation import Evaluator

_MOST_TERMS_KEPT = 12


class LeanEvaluator(Evaluator):
    """Forgets the products in a long sum once they are added. With n groups they are n² arrays, each used once."""

    def _compute(self, node: sp.Expr) -> Any:
        if not isinstance(node, sp.Add) or len(node.args) <= _MOST_TERMS_KEPT:
            return super()._compute(node)
        return self._ops.sum([self._compute(term) if term.is_Mul else self(term) for term in node.args])
