import numpy as np
import pytest

from epictrl import DesignError, InputError, Plant, plants
from epictrl.controllers.fuzzy import TakagiSugeno, takagi_sugeno
from epictrl.model import evaluate, symbol


def sir(incidence, removal="u", **more):
    flows = ["-> S: 1", f"S -> I: {incidence}", "I -> R: (0.3 + 0.05*dW)*I", f"I -> R: {removal}"]
    flows += [f"{name} ->: 0.1*{name}" for name in "SIR"]
    return Plant(flows, inputs=["u"], infected=["I"], **more)


def test_vertices_are_the_printed_ones_but_for_one_sign(alert):
    model = takagi_sugeno(alert, {"S": 400})
    lower = [[0, 0.54, -0.62, 0], [0.5, 0.5, 0.5, -0.1]]
    A1 = [[-2.1288, -0.0082, -4.0859, 0], [1.5288, -1.1318, 4.0859, 0], *lower]
    A2 = [[-2.1288, +0.0029, 1.4741, 0], [1.5288, -1.1429, -1.4741, 0], *lower]
    np.testing.assert_allclose(model.A, [A1, A2], atol=5e-5)
    np.testing.assert_allclose(model.centre, [187.8979, 251.9836, 219.4696, 3296.7551], atol=5e-5)
    np.testing.assert_allclose(model.C[0, 0], np.diag([0.2, 0.3, 0.4, 0.2]))
    np.testing.assert_array_equal(model.G, [[0, 0, 1, 0]])
    np.testing.assert_allclose(model.weights({"S": model.centre[0] + 200}), [0.75, 0.25])
    np.testing.assert_array_equal(model.weights({"S": 1e4}), [1, 0])


@pytest.mark.parametrize(
    ("plant", "sector", "rules"),
    [
        (plants.AlertSEIR(), {"S": 400}, 2),
        (plants.AlertSEIR(independent_noises=True), {"I": 200, "E": 150}, 4),
        (plants.AlertSEIR(), {"S": 400, "I": 200}, 4),
        (plants.IsolationSIR(), {"S": (0.2, 4)}, 2),
        (plants.LogisticSI(), {"S": 0.2, "I": 0.1}, 4),
        (sir("0.2*S*I/(1 + 0.5*I)"), {"I": 1}, 2),
        (sir("0.2*S*I/(1 + 0.5*I)^2"), {"I": 0.5}, 4),
        (sir("0.9*S*I/(S + I + R)"), {"S": 1, "I": 1, "R": 1}, 4),
        (sir("0.2*S*I*exp(-0.3*I)"), {"I": 1}, 8),
        (sir("0.2*S*I^0.8"), {"I": 1}, 4),
        (sir("0.2*S*I", "u + min(0.2*I, 0.3)"), {"I": 1}, 4),
    ],
)
def test_blend_equals_the_plant_in_the_sector(plant, sector, rules):
    model = takagi_sugeno(plant, sector)
    assert model.rules == rules
    assert TakagiSugeno(**model.to_dict()) == model
    random = np.random.default_rng(1)
    for _ in range(20):
        state = {name: random.uniform(*model.sector.get(name, (0, 3 * x))) for name, x in model.set_point.items()}
        u = random.normal(size=1)
        values = plant.param_values | {symbol(name): x for name, x in state.items()} | {symbol("u"): u[0]}
        rows = [plant.states.index(name) for name in model.states]
        x, weights = np.array([state[name] for name in model.states]) - model.centre, model.weights(state)
        assert weights.min() >= 0
        assert weights.sum() == pytest.approx(1)
        drift = np.array(evaluate(plant.drift, values))
        noise = np.reshape(evaluate(plant.diffusion, values), plant.diffusion.shape)
        np.testing.assert_allclose(model.blend(state) @ x + model.B @ u, drift[rows], rtol=1e-9, atol=1e-10)
        np.testing.assert_allclose(np.tensordot(weights, model.C, 1) @ x + model.d, noise[rows].T, atol=1e-10)


def test_a_conserved_total_removes_a_state(sirs):
    model = takagi_sugeno(sirs, {"S": 200})
    assert model.states == ("S", "I")
    assert model.set_point == pytest.approx({"S": 400, "I": 120, "R": 480})
    np.testing.assert_allclose(model.blend({}), [[-0.11, -0.25], [0.06, 0]], atol=1e-12)


def test_a_level_of_cases_fixes_the_other_states_and_the_input():
    model = takagi_sugeno(plants.IsolationSIR(), {"S": 1}, set_point={"I": 0.1})
    susceptible = 1 / (0.2 + 0.3 * 0.1)
    assert model.set_point == pytest.approx({"S": susceptible, "I": 0.1, "R": 0.05})
    assert model.steady_input["u"] == pytest.approx(0.1 * (0.3 * susceptible - 0.3))


def test_ending_the_disease_regulates_the_infected_alone():
    model = takagi_sugeno(plants.IsolationSIR(), {"S": (0, 5)}, set_point="disease_free")
    assert model.states == ("I",)
    np.testing.assert_allclose(model.A.ravel(), [1.2, -0.3])


@pytest.mark.parametrize(
    ("plant", "sector", "message"),
    [
        (plants.IsolationSIR(), {"R": 1}, r"beta\*S\*I .* no sector model in R.* I or S"),
        (plants.IsolationSIR(), None, r"beta\*S\*I .* without a premise variable"),
        (sir("0.2*S*I/(1 + 0.5*I)"), {"S": 1}, r"S\*I/\(1 \+ .* Add a range for I"),
        (sir("0.2*S*I/(1 + 0.5*I)"), {"I": 10}, r"factor I/\(1 \+ .* unbounded"),
        (sir("0.2*S*I", "u*I"), {"S": 1}, r"u\*I .* constant matrix"),
        (sir("0.2*S*I", "u^2"), {"S": 1}, r"u\^2 .* constant matrix"),
        (sir("0.2*S*I", "u + 0.1*(u > 1)"), {"S": 1}, r"> 0\).* constant matrix"),
        (sir("0.2*S*I", "u*(1 + dW2)"), {"S": 1}, "noise of I .* constant matrix"),
        (sir("0.2*S*I", "u + 0.01*(I > 3)"), {"I": 1}, "it jumps"),
        (sir("0.2*(1 + 0.1*sin(t))*S*I"), {"S": 1}, r"sin\(t\).* depends on t"),
        (plants.IsolationSIR(), {"s": 1}, "Did you mean 'S'"),
        (plants.IsolationSIR(), {"S": -1}, "must be positive"),
        (plants.IsolationSIR(), {"S": (2, 3)}, "must hold its set point"),
        (Plant(equations={"x": "-x"}), None, "no input"),
        (Plant(equations={"x": "-x + u + v"}, inputs=["u", "v"]), None, "independent directions"),
    ],
)
def test_a_plant_without_a_model_names_the_cause(plant, sector, message):
    with pytest.raises(InputError, match=message):
        takagi_sugeno(plant, sector)


@pytest.mark.parametrize(
    ("plant", "set_point", "message"),
    [
        (plants.IsolationSIR(beta=0.01), None, "no endemic equilibrium"),
        (plants.IsolationSIR(), {"I": 3}, "outside its bounds"),
        (plants.IsolationSIR(), {"S": 2, "I": 0.1}, "No steady input"),
    ],
)
def test_a_set_point_that_cannot_be_held_is_refused(plant, set_point, message):
    with pytest.raises(DesignError, match=message):
        takagi_sugeno(plant, {"S": 1}, set_point=set_point)


def test_given_memberships_must_sum_to_one(alert):
    with pytest.raises(InputError, match="sum to 1"):
        takagi_sugeno(alert, {"S": 100}, vertices=np.zeros((2, 4, 4)), memberships=["S/400", "S/400"])
    with pytest.raises(InputError, match=r"shape \(2, 4, 4\)"):
        takagi_sugeno(alert, {"S": 100}, vertices=np.zeros((3, 4, 4)), memberships=["S/400", "1 - S/400"])
