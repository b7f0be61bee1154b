import json
import pickle

import pytest
import sympy as sp

import epictrl as ec
from epictrl.model import symbol

S, I, R, beta, sigma, u = map(symbol, ("S", "I", "R", "beta", "sigma", "u"))


def sir(**changes):
    arguments = {
        "flows": ["S -> I: (beta + sigma*dW)*S*I/N", "I -> R: 0.1*I", "I ->: u"],
        "params": {"beta": 0.3, "sigma": 0.1},
        "inputs": {"u": (0, None)},
        "infected": ["I"],
        "definitions": {"N": "alive + R", "alive": "S + I"},
    }
    return ec.Plant(**(arguments | changes))


def test_flows_give_drift_diffusion_and_incidence():
    plant, contact = sir(), S * I / (S + I + R)
    assert plant.states == ("S", "I", "R")
    assert list(plant.drift) == [-beta * contact, beta * contact - I / 10 - u, I / 10]
    assert list(plant.diffusion) == [-sigma * contact, sigma * contact, 0]
    assert plant.incidence == {"I": beta * contact}


def test_one_name_is_one_noise():
    plant = ec.Plant(equations={"a": "a*dW2 + dW", "b": "-b + 3*dW"})
    assert plant.noises == ("dW", "dW2")
    assert plant.diffusion == sp.Matrix([[1, symbol("a")], [3, 0]])


def test_states_can_be_ordered():
    assert sir(states=["R", "I", "S"]).start({"S": 1, "I": 2, "R": 3}).tolist() == [3, 2, 1]


def test_with_params_leaves_the_original():
    plant = sir()
    quiet = plant.with_params(sigma=0)
    assert (plant.is_noisy, quiet.is_noisy, plant.params["sigma"]) == (True, False, 0.1)
    with pytest.raises(ec.InputError, match="Did you mean 'sigma'"):
        plant.with_params(sigm=0)


def test_a_parameter_cannot_be_set_in_place():
    with pytest.raises(AttributeError, match="with_params"):
        sir().beta = 1


def test_with_start_keeps_the_states_not_named():
    plant = sir(x0=[1, 2, 3])
    assert plant.with_start(I=5).x0 == {"S": 1, "I": 5, "R": 3}
    with pytest.raises(ec.InputError, match="start is missing"):
        sir().with_start(I=5)


def test_totals_have_names_unless_the_plant_takes_them():
    assert sir(infected=["I", "R"]).parse("infected + incidence") == I + R + beta * S * I / (S + I + R)
    assert sir(definitions={"N": "1", "infected": "2*I"}).parse("infected") == 2 * I


def test_survives_json_pickle_and_repr():
    plant = sir(x0=[1, 2, 3], demographic_noise=True, new_infections=["S -> I"])
    assert ec.Plant(**json.loads(json.dumps(plant.to_dict(), allow_nan=False))) == plant
    assert pickle.loads(pickle.dumps(plant)).drift == plant.drift
    assert plant != plant.with_params(beta=1)
    assert repr(plant).startswith("Plant(flows=['S -> I: ")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flows": ["S -> I: bta*S*I"], "definitions": None}, "Did you mean 'beta'"),
        ({"flows": ["S -> I: S*dW^2", "I -> R: I"]}, "not linear in its noises"),
        ({"flows": ["S -> I: S*dW1*dW2", "I -> R: I"]}, "not linear in its noises"),
        ({"flows": ["S -> I: S*(dW > 0)", "I -> R: I"]}, "not linear in its noises"),
        ({"flows": ["S -> I"]}, "no rate"),
        ({"flows": ["S - I: 1"]}, "Write 'S -> I: rate'"),
        ({"flows": ["S + I -> R: 1"]}, "one compartment at each end"),
        ({"flows": ["S -> I: S*II -> R: I"]}, "comma missing"),
        ({"flows": ["dS/dt = -S*I"]}, "equations="),
        ({"flows": ["S -> I: k*S*I", "I -> R: I"]}, "declared in params"),
        ({"flows": ["S -> I: S*I*dt", "I -> R: I"]}, "without dt"),
        ({"flows": ["S -> I: S*I*dB1", "I -> R: I"]}, "name its noises dW"),
        ({"flows": ["S -> I: S*I(t - 5)", "I -> R: I"]}, r"past\(I, 5\)"),
        ({"flows": ["S -> S: 1"]}, "to itself"),
        ({"flows": ["t -> I: 1"]}, "is time"),
        ({"flows": None}, "or both"),
        ({"equations": {"I": "1"}}, "both an equation and a flow"),
        ({"params": {"beta": float("nan"), "sigma": 0}}, "beta is NaN"),
        ({"params": {"beta": "0.3", "sigma": 0}}, "must be a number"),
        ({"params": {"beta": 1, "sigma": 0, "S": 1}}, "declared twice"),
        ({"inputs": {"u": (1, 0)}}, "lower end first"),
        ({"infected": ["i"]}, "Did you mean 'I'"),
        ({"states": ["S", "I"]}, "'R'"),
        ({"definitions": {"N": "M", "M": "N"}}, "circular"),
        ({"x0": {"S": 1, "I": 1}}, "missing the start of R"),
        ({"x0": {"S": 1, "I": -1, "R": 0}}, "must not be negative"),
        ({"new_infections": ["I -> R"]}, "flow into an infected"),
    ],
)
def test_refusal(changes, message):
    with pytest.raises(ec.InputError, match=message):
        sir(**changes)


def test_definitions_cannot_grow_without_bound():
    doubling = {f"a{k + 1}": f"sin(a{k}) + cos(a{k})" for k in range(60)}
    with pytest.raises(ec.InputError, match="limit"):
        ec.Plant(equations={"a0": "a60"}, definitions=doubling)


def test_a_guard_against_one_mistake_does_not_catch_other_text():
    with pytest.raises(ec.InputError, match="cannot name a compartment"):
        ec.Plant(["S[65+] -> I[65+]: 1"])
    assert ec.Plant(["S -> I: _x0*S"], params={"_x0": 1}).with_start([1, 0]).params == {"_x0": 1}
