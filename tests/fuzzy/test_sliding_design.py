import json
import pickle

import numpy as np
import pytest

from epictrl import DesignError, InputError, Plant, plants
from epictrl.controllers.base import controller_from_dict
from epictrl.controllers.fuzzy import FuzzySlidingMode, TakagiSugeno, program


def largest_eigenvalue(controller, rate=0.0):
    """Of the sliding motion's Lyapunov inequality over the sector, written without the theorem's slack matrices."""
    model, Q, worst = controller.model, np.linalg.inv(controller.P[0]), -np.inf
    root = np.linalg.cholesky(controller.P[0])
    for weights in np.random.default_rng(0).dirichlet(np.full(model.rules, 0.3), 200):
        A, C, K, Y = (np.tensordot(weights, each, 1) for each in (model.A, model.C, controller.K, controller.Y))
        closed = A + model.B @ K @ np.linalg.inv(Y)
        form = Q @ closed + closed.T @ Q + 2 * rate * Q + sum(each.T @ Q @ each for each in C)
        worst = max(worst, np.linalg.eigvalsh(root.T @ form @ root)[-1])
    return worst


def largest_gain(controller):
    return max(np.abs(controller.gain({"S": S})).max() for S in np.linspace(*controller.model.sector["S"], 101))


def test_printed_gains_are_feasible_with_the_known_margin(printed):
    assert printed.lmi_margin(eta=0.01, phi=-5000) == pytest.approx(0.0241, abs=5e-5)
    assert printed.replace(K=-printed.K).lmi_margin(eta=0.01, phi=-5000) is None


def test_the_papers_options_give_a_common_p(alert):
    controller = FuzzySlidingMode.design(alert, {"S": 400}, eta=0.01, phi=-5000)
    np.testing.assert_allclose(controller.P[0], controller.P[1], atol=1e-6 * np.abs(controller.P).max())
    assert largest_eigenvalue(controller) < 0


@pytest.mark.parametrize("independent", [False, True])
def test_default_design_is_moderate_and_well_conditioned(independent):
    controller = FuzzySlidingMode.design(plants.AlertSEIR(independent_noises=independent), {"S": 400})
    assert controller.model.C.shape[1] == (4 if independent else 1)
    assert largest_eigenvalue(controller) < 0
    assert largest_gain(controller) < 10
    assert np.linalg.cond(controller.Y / np.outer(controller.model.centre, controller.model.centre)).max() < 1e3


def test_an_aimed_design_uses_its_cap_and_keeps_to_it(aimed):
    assert 58 < largest_gain(aimed) <= 60
    assert largest_eigenvalue(aimed) < 0


def test_rate_and_cap_are_met_together(sirs):
    controller = FuzzySlidingMode.design(sirs, {"S": 200}, decay_rate=0.3, max_gain=2)
    assert largest_eigenvalue(controller, 0.3) < 0
    assert largest_gain(controller) <= 2
    assert controller.certify(sirs).values["decay_rate"] >= 0.3


@pytest.mark.parametrize(
    ("aims", "message"),
    [
        ({"decay_rate": 0.3, "max_gain": 0.01}, "infeasible with max_gain=0.01.* Raise max_gain"),
        ({"eta": 1e3, "decay_rate": 0.1}, "infeasible with eta=1000"),
    ],
)
def test_infeasible_aims_say_what_to_loosen(sirs, aims, message):
    with pytest.raises(DesignError, match=message):
        FuzzySlidingMode.design(sirs, {"S": 200}, **aims)


def test_a_mode_out_of_reach_limits_the_rate():
    plant = Plant(equations={"x": "a*x", "y": "x + u"}, params={"a": -0.5}, inputs=["u"])
    with pytest.raises(DesignError, match=r"infeasible at decay_rate=2. Lower it to 0.5"):
        FuzzySlidingMode.design(plant, decay_rate=2)
    with pytest.raises(DesignError, match=r"infeasible.* Narrow the sector"):
        FuzzySlidingMode.design(plant.with_params(a=0.5))


def test_scs_gives_a_verified_design(sirs):
    controller = FuzzySlidingMode.design(sirs, {"S": 200}, solver="SCS")
    assert largest_eigenvalue(controller) < 0
    assert controller.certify(sirs, solver="SCS").verify()


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_a_thin_margin_gives_a_true_design_or_none(solver):
    plant = plants.AlertSEIR(sigma4=0.5)
    try:
        controller = FuzzySlidingMode.design(plant, {"S": 400}, solver=solver, eta=0.0006)
    except DesignError as error:
        assert solver == "SCS"
        assert "inconclusive" in str(error)
    else:
        assert largest_eigenvalue(controller) < 0


def test_a_solver_that_wrongly_says_optimal_is_caught(sirs, monkeypatch):
    honest = program.solve

    def dishonest(problem, solver):
        solved = honest(problem, solver)
        for variable in problem.variables():
            if variable.shape == (1, 2):
                variable.value = -np.sign(variable.value) * 100
        return solved

    monkeypatch.setattr(program, "solve", dishonest)
    with pytest.raises(DesignError, match="inconclusive"):
        FuzzySlidingMode.design(sirs, {"S": 200})


def test_the_design_does_not_depend_on_the_unit_of_people(sirs, sirs_controller):
    plant = sirs.with_start(sirs.start() * 1e6)
    millions = FuzzySlidingMode.design(plant, {"S": 200e6})
    np.testing.assert_allclose(millions.gain(), sirs_controller.gain(), rtol=1e-2)
    spread = sirs_controller.replace(rho=0).certify(sirs).values["spread"]["I"]
    assert millions.certify(plant).values["spread"]["I"] == pytest.approx(1e6 * spread, rel=0.02)


def test_given_vertices_and_memberships(sirs, sirs_controller):
    memberships = ["(S - g*1000)/400", "(600 - S)/400"]
    given = FuzzySlidingMode.design(sirs, {"S": 200}, vertices=sirs_controller.A.round(4), memberships=memberships)
    np.testing.assert_allclose(given.model.weights({"S": 500}), [0.75, 0.25])
    assert given.certify(sirs).verify()
    assert "only in the sector" in given.certify(sirs, {"S": (100, 700)}).reason


def test_controller_survives_json_pickle_and_repr(aimed):
    assert controller_from_dict(json.loads(json.dumps(aimed.to_dict()))) == aimed
    assert pickle.loads(pickle.dumps(aimed)) == aimed
    assert repr(aimed).startswith("FuzzySlidingMode(model=TakagiSugeno(states=['S', 'E', 'I', 'R'], ")
    assert isinstance(aimed.replace(rho=1).model, TakagiSugeno)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spread": ["i"]}, "Did you mean 'I'"),
        ({"max_gain": 0}, "max_gain must be positive"),
        ({"decay_rate": float("nan")}, "NaN"),
        ({"phi": 1}, "none above 0"),
        ({"rho": -1}, "rho must not be negative"),
        ({"solver": "mosek"}, "Unknown solver"),
        ({"K": [[1, 1], [1, 1]]}, "K and Y together"),
        ({"K": [[1, 1]], "Y": [np.eye(2)] * 2}, r"K must have the shape \(2, 1, 2\)"),
        ({"K": [[1, 1], [1]], "Y": [np.eye(2)] * 2}, "K must be an array of numbers"),
        ({"K": np.ones((2, 2)), "Y": [np.eye(2), -np.eye(2)]}, "positive definite"),
        ({"set_point": "endemc"}, "Did you mean 'endemic'"),
    ],
)
def test_bad_options_are_named(sirs, options, message):
    with pytest.raises(InputError, match=message):
        FuzzySlidingMode.design(sirs, {"S": 200}, **options)
