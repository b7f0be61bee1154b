"""The one place that calls a semidefinite solver. What it returns is a proposal, for the exact check to judge.

What is relied on in cvxpy, Clarabel and SCS:

- A semidefinite constraint is never strict and binds only the symmetric part, and `M >> eps` subtracts eps from every
  entry. So a margin times the identity is subtracted here, and maximised.
- Variables hold values under "optimal_inaccurate" and "user_limit", and a failed solve raises and leaves the old ones.
- cvxpy starts from the last solution of the same problem unless told not to, which would make results depend on order.
- cvxpy stops SCS at residuals of 1e-5 by default, which is more than most margins.
- SCS catches Ctrl-C itself, and cvxpy reports that as an ordinary failure.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from epictrl.certificates.check.lyapunov import Conditions
from epictrl.errors import unknown_name
from epictrl.exact.obstacles import NotProved

Matrix = NDArray[Any]

SOLVERS: dict[str, dict[str, Any]] = {
    "CLARABEL": {"max_threads": 1},
    "SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 20_000},
}
# An interior-point step factors a dense matrix with a row for each entry of a cone.
_LARGEST_FOR_CLARABEL = 40
_NEGLIGIBLE = 1e-12
_SCS_INTERRUPTED = -5


@contextlib.contextmanager
def searching() -> Iterator[None]:
    """Around a search in floating point, whose overflow is one more way not to find a proof."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (OverflowError, np.linalg.LinAlgError):
        raise NotProved("The loop's numbers overflow in the search for a proof. Use other units.") from None


def check_solver(solver: str | None) -> str | None:
    """The solver's name as cvxpy spells it. None leaves the choice to the size of the problem."""
    if solver is not None and str(solver).upper() not in SOLVERS:
        raise unknown_name(solver, SOLVERS, "solver")
    return None if solver is None else solver.upper()


def solve(problem: Any, solver: str | None = None) -> bool:
    """Solve a cvxpy problem. True means that its variables hold fresh finite values, not that these are feasible."""
    largest = max((each.shape[-1] for each in problem.constraints if len(each.shape) > 1), default=0)
    name = check_solver(solver) or ("CLARABEL" if largest <= _LARGEST_FOR_CLARABEL else "SCS")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about accuracy, which the exact check settles
            if name == "SCS":
                _solve_with_scs(problem)
            else:
                problem.solve(solver=name, warm_start=False, **SOLVERS[name])
    except BaseException as error:
        # A panic in Clarabel's Rust code is no Exception, and its class cannot be imported.
        if not (isinstance(error, Exception) or type(error).__name__ == "PanicException"):
            raise
        _require_installed(name)
        return False
    solved = problem.status in ("optimal", "optimal_inaccurate", "user_limit")
    return solved and all(each.value is not None and np.isfinite(each.value).all() for each in problem.variables())


def _require_installed(name: str) -> None:
    """A broken installation must not pass for a problem that has no solution."""
    import cvxpy as cp

    if name not in cp.installed_solvers():
        raise ImportError(f"cvxpy cannot import the solver {name}. Run: pip install --upgrade {name.lower()}")


def _solve_with_scs(problem: Any) -> None:
    """The steps of `problem.solve`, one by one, to see SCS's own status."""
    data, chain, inverse = problem.get_problem_data("SCS")
    result = chain.solve_via_data(problem, data, warm_start=False, solver_opts=dict(SOLVERS["SCS"]))
    if result["info"]["status_val"] == _SCS_INTERRUPTED:
        raise KeyboardInterrupt
    problem.unpack_results(result, chain, inverse)


def find(
    conditions: Callable[[list[Matrix]], Conditions], sizes: Sequence[int], solver: str | None = None
) -> list[Matrix] | None:
    """Symmetric matrices of these sizes that meet linear `conditions` with the widest margin, or None.

    The first has trace 1. `conditions` is called once, on stacks that hold a basis of the unknowns, so the function
    that the exact check runs on fractions also states the problem, and the two cannot drift apart.
    """
    import cvxpy as cp

    basis = _basis(sizes)
    wanted = conditions(basis)
    unknown, margin = cp.Variable(len(basis[0])), cp.Variable()
    constraints = [np.trace(basis[0], axis1=1, axis2=2) @ unknown == 1, margin <= 1]
    # A sign condition that holds whatever the unknowns are would pin the margin at zero.
    stacks = wanted.definite + [each for each in wanted.signs if np.abs(each).max() > _NEGLIGIBLE]
    for size in sorted({each.shape[-1] for each in stacks}):
        group = np.stack([each for each in stacks if each.shape[-1] == size], axis=1)
        if not np.isfinite(group).all():
            return None
        count = group.shape[1]
        entries = scipy.sparse.csr_array(group.reshape(len(group), -1).T) @ unknown
        slack = entries - margin * np.tile(np.eye(size).ravel(), count)
        constraints.append(slack >= 0 if size == 1 else cp.PSD(cp.reshape(slack, (count, size, size), order="C")))
    if not solve(cp.Problem(cp.Maximize(margin), constraints), solver):
        return None
    found = [np.tensordot(unknown.value, stack, 1) for stack in basis]
    # The solver's own margin is not trusted even to steer a search.
    reached = conditions(found)
    signs_hold = all(each.item() > -_NEGLIGIBLE for each in reached.signs)
    return found if signs_hold and least_eigenvalue(reached.definite) > _NEGLIGIBLE else None


def least_eigenvalue(matrices: Sequence[Matrix]) -> float:
    return min(float(np.linalg.eigvalsh(each)[0]) for each in matrices)


def _basis(sizes: Sequence[int]) -> list[Matrix]:
    """For each unknown matrix, its derivative by every scalar unknown."""
    stacks = [np.zeros((sum(size * (size + 1) // 2 for size in sizes), size, size)) for size in sizes]
    first = 0
    for stack, size in zip(stacks, sizes, strict=True):
        rows, columns = np.triu_indices(size)
        places = first + np.arange(len(rows))
        stack[places, rows, columns] = stack[places, columns, rows] = 1
        first += len(rows)
    return stacks
