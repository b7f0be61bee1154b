"""A long kernel is run from tables. They must give what plain code gives, and grow no faster than the plant."""

import math

import numpy as np
import pytest

import epictrl as ec
from epictrl.model import symbol
from epictrl.native import cache, compile_expressions, replay


@pytest.fixture
def from_tables(monkeypatch, tmp_path):
    """Call a function with every kernel made of tables. Their code is kept apart from that of other tests."""

    def call(function):
        with monkeypatch.context() as patch:
            patch.setattr(replay, "MOST_UNROLLED", 0)
            patch.setenv("EPICTRL_CACHE_DIR", str(tmp_path))
            drivers = {key: code for key, code in cache._loaded.items() if "drivers" in key[0]}
            patch.setattr(cache, "_loaded", drivers)
            return function()

    return call


def grouped(groups, infection, recovery="0.2*I", shared=(), **arguments):
    base = ec.Plant(
        [f"S -> I: {infection}", f"I -> R: {recovery}"], definitions={"N": "S + I + R"}, infected=["I"], **arguments
    )
    contacts = np.random.default_rng(0).uniform(0.5, 1.5, (groups, groups))
    start = {"S": 1000, "I": np.linspace(2, 20, groups).round(), "R": 0}
    return ec.stratify(base, groups, (contacts + contacts.T) / groups, rows="participants", x0=start, shared=shared)


def assert_same(first, second):
    assert first.metrics.to_numpy(float) == pytest.approx(second.metrics.to_numpy(float), 1e-8, 1e-8, nan_ok=True)
    for name, values in (first.states | first.inputs).items():
        assert values == pytest.approx((second.states | second.inputs)[name], 1e-8, 1e-8)


LOCKDOWN = {"inputs": {"u": (0, 0.8)}, "shared": ["u"]}
NOISY = "(0.25 + 0.1*dW)*(1 - u)*S*I/N"
GAIN = [[0, 0, 0.002, 0.001, 0, 0]]


@pytest.mark.parametrize(
    ("plant", "law", "method"),
    [
        (grouped(9, "(0.25 + 0.1*dW)*S*I/N"), None, "heun"),
        (grouped(3, NOISY, **LOCKDOWN), ec.Feedback({"u": "0.002*I[0] + 0.001*I[1]"}), "heun"),
        (grouped(2, NOISY, "(0.2 + 2*dW2)*I", **LOCKDOWN), ec.RelativeTrigger(GAIN, threshold=0.3), "milstein"),
        (grouped(2, NOISY, demographic_noise=True, **LOCKDOWN), ec.SampledFeedback(GAIN, period=1), "euler"),
        (
            grouped(2, "0.25*exp(-t/9)*(1 - u)*S*I/N", "3", **LOCKDOWN),
            ec.Feedback({"u": "0.002*I[0] + 0.001*I[1]"}),
            "adaptive",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::epictrl.EpictrlWarning")
def test_tables_give_the_numbers_of_plain_code(from_tables, plant, law, method):
    def run():
        return ec.simulate(plant, law, t_final=12, dt=0.1, paths=11, method=method)

    plain = run()
    assert_same(from_tables(run), plain)
    assert plain.metrics.limited.any() == (method in ("milstein", "adaptive"))


@pytest.mark.filterwarnings("ignore::epictrl.EpictrlWarning")
def test_a_root_of_a_sum_that_loses_its_only_term_stays_defined(from_tables):
    exposure = " + ".join(f"0.{k + 11}*I{k}" for k in range(9))
    flows = [f"I{k} -> R: I{k} + 3*sqrt({exposure})*dW{k + 1}" for k in range(2)] + [
        f"I{k} -> R: 0" for k in range(2, 9)
    ]
    plant = ec.Plant(flows, x0={f"I{k}": 0.013 * (k == 0) for k in range(9)} | {"R": 0})

    run = from_tables(lambda: ec.simulate(plant, t_final=0.5, dt=0.1, paths=8))
    assert run.metrics.filter(like="final").sum(axis=1).to_numpy() == pytest.approx(0.013)


def test_expressions_from_tables(from_tables):
    plant = ec.Plant(equations={"x": "if(x > 1, log(x), k)*sin(y)", "y": "abs(x - y)^2.5 + floor(x)"}, params={"k": 4})
    variables = [symbol("x"), symbol("y")]
    values = from_tables(lambda: compile_expressions(plant.drift, variables, [symbol("k")])([2.5, 3.0], [4.0]))
    assert values == pytest.approx([math.log(2.5) * math.sin(3), 0.5**2.5 + 2])


def test_the_work_of_a_step_grows_with_the_contacts_and_not_with_the_noises(from_tables, monkeypatch):
    sizes = []

    def counted(statements, steps=replay.Steps):
        found = steps(statements)
        sizes.append(sum(len(tree.operands) for trees in found.trees.values() for tree in trees.values()))
        return found

    monkeypatch.setattr(replay, "Steps", counted)
    work = {}
    for groups in (10, 20):
        plant = grouped(groups, "(0.25 + 0.1*dW)*S*I/N")
        from_tables(lambda plant=plant: ec.simulate(plant, t_final=1, dt=0.5))
        work[groups] = max(sizes)
    assert work[20] < 3.2 * work[10]


def test_tables_fire_events_and_make_jumps_as_plain_code_does(from_tables):
    plant = ec.Plant(
        ["S -> I: b*S*I/100", "I -> R: (0.2 + u)*I"],
        events=[
            {"every": 3, "do": "S -> R: 0.1*S"},
            {"rate": 0.5, "do": "-> I: 1.5"},
            {"when": "I > 8", "do": "I -> R: 0.5*I"},
        ],
        regimes={"rates": [[0, 0.3], [0.3, 0]], "params": {"b": [0.3, 0.9]}},
        inputs=["u"],
        infected=["I"],
        x0=[95, 5, 0],
        demographic_noise=True,
    )
    model = ec.Plant(["-> I: 0.1*I", "I ->: u*I"], inputs=["u"], infected=["I"])
    law = ec.Estimated(ec.RelativeTrigger(0.01, 0.3), model=model)

    def metrics():
        return ec.simulate(plant, law, t_final=10, dt=0.05, paths=12, method="exact").metrics.to_numpy()

    assert from_tables(metrics) == pytest.approx(metrics(), rel=1e-9, nan_ok=True)
