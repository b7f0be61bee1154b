"""What the LMI layer assumes of cvxpy, Clarabel and SCS, and what happens when they misbehave."""

import cvxpy as cp
import numpy as np
import pytest
import scs

import epictrl as ec
from epictrl.certificates.check.lyapunov import Conditions
from epictrl.certificates.search import lmi, memo

CONTROLLER, PLANT = ec.SampledFeedback(5 / 3, 0.9), ec.plants.IsolationSIR(sigma=0.14)


@pytest.fixture(autouse=True)
def nothing_remembered():
    memo.forget()
    yield
    memo.forget()


@pytest.mark.parametrize("solver", lmi.SOLVERS)
def test_a_lyapunov_function_is_found_only_for_a_stable_matrix(solver):
    def conditions_for(a):
        return lambda unknowns: Conditions([unknowns[0], -(a.T @ unknowns[0] + unknowns[0] @ a)], [])

    stable = np.array([[-1.0, 5, 0], [0, -1, 2], [0, 0, -3]])
    (p,) = lmi.find(conditions_for(stable), [3], solver)
    assert np.linalg.eigvalsh(stable.T @ p + p @ stable).max() < 0 < np.linalg.eigvalsh(p).min()
    assert lmi.find(conditions_for(stable + 1.01 * np.eye(3)), [3], solver) is None


def test_scs_gives_a_certificate(tabuada):
    assert ec.RelativeTrigger([[1, -4]], 0.05).certify(tabuada, solver="scs").verify()


def test_ctrl_c_in_scs_is_not_taken_for_a_failure(monkeypatch):
    monkeypatch.setattr(scs, "solve", lambda *args, **options: {"info": {"status_val": scs.SIGINT}})
    with pytest.raises(KeyboardInterrupt):
        CONTROLLER.certify(PLANT, solver="SCS")


def test_cvxpy_subtracts_a_scalar_from_every_entry_and_ignores_the_skew_part():
    x = cp.Variable()
    assert lmi.solve(cp.Problem(cp.Minimize(x), [x * np.eye(2) >> 1])) and x.value == pytest.approx(2, abs=1e-6)
    skew = np.array([[0, 9], [-9, 0]])
    assert lmi.solve(cp.Problem(cp.Minimize(x), [x * np.eye(2) + skew >> 0])) and x.value == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("solver", "option"), [("CLARABEL", "max_iter"), ("SCS", "max_iters")])
def test_values_from_an_unfinished_solve_are_judged_not_trusted(monkeypatch, solver, option):
    monkeypatch.setitem(lmi.SOLVERS, solver, {option: 2})
    assert CONTROLLER.certify(PLANT, solver=solver, tau_star=False).status == "inconclusive"


def test_old_values_do_not_outlive_a_failure(monkeypatch):
    x, level = cp.Variable(), cp.Parameter(value=1)
    problem = cp.Problem(cp.Minimize(x), [x >= level, x <= 2])
    assert lmi.solve(problem)
    level.value = 3
    assert not lmi.solve(problem)
    level.value = 1
    assert lmi.solve(problem)
    monkeypatch.setitem(lmi.SOLVERS, "CLARABEL", {"no_such_option": 1})
    assert not lmi.solve(problem) and x.value is not None


def test_a_solver_that_fails(monkeypatch):
    def fail(*args, **options):
        raise cp.SolverError("out of order")

    with monkeypatch.context() as patch:
        patch.setattr(cp.Problem, "solve", fail)
        cert = CONTROLLER.replace(period=0.1).certify(PLANT)
    assert cert.status == "inconclusive" and not cert.values
    assert CONTROLLER.replace(period=0.1).certify(PLANT, tau_star=False).status == "certified"


def test_a_solver_that_is_not_installed_is_no_verdict(monkeypatch):
    monkeypatch.setitem(lmi.SOLVERS, "CLARABEL", {"no_such_option": 1})
    monkeypatch.setattr(cp, "installed_solvers", lambda: ["SCS"])
    with pytest.raises(ImportError, match="pip install --upgrade clarabel"):
        CONTROLLER.certify(PLANT)


def test_a_solver_that_says_optimal_wrongly(monkeypatch):
    honest = cp.Problem.solve

    def boast(problem, **options):
        honest(problem, **options)
        problem.objective.expr.value = 0.5

    monkeypatch.setattr(cp.Problem, "solve", boast)
    assert CONTROLLER.certify(PLANT, tau_star=False).status == "inconclusive"


def test_the_exact_check_stands_even_if_the_floating_point_one_is_fooled(monkeypatch):
    monkeypatch.setattr(lmi, "find", lambda conditions, sizes, solver: [np.eye(size) for size in sizes])
    monkeypatch.setattr(lmi, "least_eigenvalue", lambda matrices: 1e-3 * np.sign(matrices[0][0, 0]))
    cert = CONTROLLER.replace(period=0.6).certify(PLANT, tau_star=False)
    assert cert.status == "inconclusive" and "exact arithmetic" in cert.reason
