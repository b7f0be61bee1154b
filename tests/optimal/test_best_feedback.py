"""`OptimalFeedback` against answers that are known, or that are computed here by other means."""

import itertools
import json
import math
import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import epictrl as ec

design = ec.OptimalFeedback.design
HINGE = "u + 200*max(I - 0.1, 0)"


def sir(people=1, **more):
    return ec.Plant(
        ["S -> I: (1 - u)*(0.5 + sigma*dW)*S*I/N", "I -> R: 0.25*I"],
        params={"N": people, "sigma": 0.06},
        inputs={"u": (0, 0.6)},
        infected=["I"],
        x0={"S": 0.99 * people, "I": 0.01 * people, "R": 0},
        **more,
    )


@pytest.fixture(scope="module")
def best():
    return design(sir(), HINGE, t_final=60, period=3)


def test_a_capacity_problem_costs_less_than_a_plain_grid_of_161_by_201_nodes_reaches(best):
    assert best.converged
    assert list(best.axes) == ["S", "I"]
    assert best.cost < 3.113
    assert 0 < best.cost_error < 0.005


def test_its_cost_is_that_of_an_independent_simulation(best):
    rng, paths, dt = np.random.default_rng(1), 4000, 0.01
    s, i, total = np.full(paths, 0.99), np.full(paths, 0.01), np.zeros(paths)
    for time in range(0, 60, 3):
        u = best.inputs_at({"S": s, "I": i}, time)["u"]
        for _ in range(300):
            new = (1 - u) * s * i * (0.5 * dt + 0.06 * math.sqrt(dt) * rng.standard_normal(paths))
            total, s, i = total + dt * (u + 200 * np.maximum(i - 0.1, 0)), s - new, i + new - 0.25 * i * dt
    assert total.mean() == pytest.approx(best.cost, abs=4 * total.std() / math.sqrt(paths))


def test_the_kernel_commands_what_inputs_at_says(best):
    run = ec.simulate(sir(), best, t_final=60, paths=20, times=np.arange(0, 60, 3))
    expected = best.inputs_at({name: run.states[name] for name in "SI"}, run.time)["u"]
    assert expected.max() > 0.2
    assert run.inputs["u"] == pytest.approx(expected, abs=1e-12)
    assert not run.warnings


def test_head_counts_give_the_policy_of_shares():
    shares, counts = (
        design(sir(people).with_params(sigma=0), "u^2 + 5*I/N", t_final=30, period=3) for people in (1, 1e6)
    )
    assert counts.cost == pytest.approx(shares.cost, rel=1e-5)


def test_strong_noise_on_an_endemic_disease():
    plant = ec.Plant(
        ["S -> I: (0.5 + 0.5*dW)*S*I", "I -> S: (0.2 + u)*I"], inputs={"u": (0, 1)}, infected=["I"], x0=[0.8, 0.2]
    )
    policy = design(plant, "I + u^2", t_final=20, paths=20_000)
    assert policy.period is None
    assert list(policy.axes) == ["I"]
    assert policy.cost == pytest.approx(2.877, rel=0.01)


def test_a_continuous_policy_needs_no_far_shorter_step_than_its_plant():
    plant = ec.plants.LogisticSI()
    policy = design(plant, "I^2 + u^2", t_final=20, tolerance=0.01, paths=500)
    run = ec.simulate(plant, policy, t_final=20, paths=500, integrals={"cost": "I^2 + u^2"})
    assert run.dt >= 0.01
    assert run.metrics.cost.mean() == pytest.approx(0.088, abs=4 * run.metrics.cost.sem())


def linear(noise="x*dW", x0=1, **more):
    return ec.Plant(equations={"x": f"a*x + u + {noise}"}, params={"a": 0.5}, inputs=["u"], x0=[x0], **more)


def test_noise_that_grows_with_the_state_needs_a_higher_gain():
    policy, gain = design(linear(), "x^2 + u^2", t_final=6, paths=20_000), 1 + math.sqrt(2)
    x = np.array([0.3, 0.6, 1, 2])
    assert policy.inputs_at({"x": x})["u"] == pytest.approx(-gain * x, rel=0.06)
    assert policy.cost == pytest.approx(gain, abs=4 * policy.cost_error)


def test_a_discounted_policy_never_changes():
    # V = p x² + p/r, where p² + (r - 2a) p - 1 = 0.
    policy, p = design(linear("dW", 0), "x^2 + u^2", discount=1, paths=8000, tolerance=0.01), 1.0
    assert policy.t_final == math.inf
    assert policy.cost == pytest.approx(p, abs=4 * policy.cost_error)
    for time in (0, 1000):
        assert policy.inputs_at({"x": [-1, 1.5]}, time)["u"] == pytest.approx([p, -1.5 * p], rel=0.06)


def test_each_regime_has_the_gain_of_the_coupled_riccati_equations():
    rates, a = np.array([[-0.5, 0.5], [1, -1]]), np.array([-1, 1])
    plant = linear(0, regimes={"rates": rates.tolist(), "params": {"a": a.tolist()}})
    p = solve_ivp(lambda _, p: 1 + 2 * a * p - p**2 + rates @ p, (0, 3), [0, 0], rtol=1e-9).y[:, -1]
    policy = design(plant, "x^2 + u^2", t_final=3, paths=4000, tolerance=0.01)
    assert policy.inputs_at({"x": 0.5, "regime": [0, 1]})["u"] == pytest.approx(-0.5 * p, rel=0.06)
    assert policy.cost == pytest.approx(p[0], rel=0.02)
    with pytest.raises(ec.InputError, match="regime must be a whole number from 0 to 1"):
        policy.inputs_at({"x": 0.5, "regime": 2})


def test_without_noise_it_matches_the_plan_with_seasons_a_campaign_two_inputs_and_a_tally():
    plant = ec.Plant(
        ["S -> I: (1 - u)*0.5*(1 + 0.4*cos(t/8))*S*I", "I -> R: (0.2 + v)*I", "I -> D: 0.01*I"],
        inputs={"u": (0, 0.6), "v": (0, 0.1)},
        infected=["I"],
        events=[{"at": [13], "do": "S -> R: 0.2*S"}],
        x0=[0.99, 0.01, 0, 0],
    )
    problem = {"cost": "u^2 + 30*v^2", "terminal_cost": "300*D", "t_final": 40}
    policy = design(plant, **problem)
    assert list(policy.axes) == ["S", "I"]
    assert policy.cost == pytest.approx(ec.PontryaginSweep.design(plant, **problem).cost, rel=2e-3)


def household(people, **more):
    flows = [f"S -> I: (1 - u)*2*S*I/{people}", "I -> R: I"]
    start = [people - 1, 1, 0]
    return ec.Plant(flows, inputs={"u": (0, 0.8)}, infected=["I"], x0=start, demographic_noise=True, **more)


def markov_decision_value(people, levels, period, decisions, discount, imports=0.0):
    """Backward induction with matrix exponentials, on the states (S, I) and one more that adds up the cost."""
    states = [(s, i) for s, i in itertools.product(range(people + 1), repeat=2) if s + i <= people]
    number, steps = {state: k for k, state in enumerate(states)}, []
    for u in levels:
        generator = np.zeros((len(states) + 1, len(states) + 1))
        for (s, i), k in number.items():
            for target, rate in (((s - 1, i + 1), (1 - u) * 2 * s * i / people + imports), ((s, i - 1), i)):
                if target in number:
                    generator[k, [number[target], k]] += rate, -rate
            generator[k, [k, -1]] += -discount, i + 2 * u
        steps.append(expm(period * generator))
    value = np.array([*(3.0 * i for _, i in states), 1])
    for _ in range(decisions):
        value = np.min([step @ value for step in steps], axis=0)
    return value[number[people - 1, 1]]


@pytest.mark.parametrize(("discount", "imports"), [(0, 0), (0.2, 0.3)])
def test_a_few_whole_people_get_the_exact_markov_decision_solution(discount, imports):
    plant = household(12, events=[{"rate": imports, "do": "S -> I: 1"}] if imports else None)
    policy = design(plant, "I + 2*u", None, 4, 0.5, [0, 0.4, 0.8], "3*I", discount=discount)
    assert policy.exact
    assert policy.cost == pytest.approx(markov_decision_value(12, [0, 0.4, 0.8], 0.5, 8, discount, imports), rel=1e-10)
    assert policy.cost_error == 0

    run = ec.simulate(plant, policy, t_final=4, paths=20_000, integrals={"cost": f"exp(-{discount}*t)*(I + 2*u)"})
    costs = run.metrics.cost + 3 * math.exp(-4 * discount) * run.metrics.final_I
    assert costs.mean() == pytest.approx(policy.cost, abs=4 * costs.sem())
    assert set(np.unique(run.inputs["u"])) <= {0, 0.4, 0.8}


def test_a_continuous_law_for_whole_people_is_the_limit_of_short_periods():
    policy = design(household(12), "I + 2*u", t_final=4, levels=[0, 0.8], terminal_cost="3*I", paths=20_000)
    limit = markov_decision_value(12, [0, 0.8], 0.001, 4000, 0)
    assert policy.history["predicted"][-1] == pytest.approx(limit, rel=1e-3)
    assert policy.cost == pytest.approx(limit, abs=4 * policy.cost_error)


def test_a_capacity_is_kept_with_the_risk_that_is_allowed_and_no_less():
    policy = design(sir(), "u", t_final=36, period=3, capacity={"I": 0.1}, risk=0.1, tolerance=0.02)
    run = ec.simulate(sir(), policy, t_final=36, paths=20_000, seed=5)
    assert 0.07 < (run.metrics.peak > 0.1).mean() <= 0.1
    assert 0.07 < policy.risk <= 0.1


def test_without_noise_a_capacity_costs_what_the_closed_form_says():
    # The best is to wait for I = 0.1, and then to hold it there until S = 1/2: u = 1 - 1/(2S), and S' = -0.025.
    plant, s = sir().with_params(sigma=0), np.linspace(0.5, 0.99, 100_000)
    reached = s[np.abs(1 - s + 0.5 * np.log(s / 0.99) - 0.1).argmin()]
    least = (reached - 0.5 - 0.5 * math.log(2 * reached)) / 0.025
    policy = design(plant, "u", t_final=40, capacity=0.1, tolerance=0.01)
    assert ec.simulate(plant, policy, t_final=40).metrics.peak[0] <= 0.1
    assert least <= policy.cost < 1.015 * least


def test_risk_that_levels_leave_unused_is_flagged():
    with pytest.warns(ec.EpictrlWarning, match="Drawing lots"):
        policy = design(household(20), "u", None, 10, 1, [0, 0.4, 0.8], capacity={"I": 4}, risk=0.1)
    assert policy.risk < 0.05


def test_a_capacity_that_no_policy_keeps_is_an_error():
    with pytest.raises(ec.DesignError, match="No policy was found that keeps the capacity"):
        design(sir().with_params(sigma=0), "u", t_final=40, period=4, bounds={"u": (0, 0.05)}, capacity=0.1)


def test_a_policy_that_has_not_converged_says_so_in_every_simulation():
    with pytest.warns(ec.EpictrlWarning, match="NOT CONVERGED.*max_work"):
        rough = design(sir(), HINGE, t_final=60, period=3, max_work=1e6, paths=100)
    assert not rough.converged
    assert "NOT CONVERGED" in rough.summary()
    with pytest.warns(ec.EpictrlWarning, match="NOT CONVERGED"):
        ec.simulate(sir(), pickle.loads(pickle.dumps(rough)), t_final=6)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"x0": [3, 0.01, 0]}, "leaves its grid"),
        ({"x0": [0.5, 0.01, 0], "t_final": 90}, "past the policy's horizon of 60"),
    ],
)
def test_a_run_that_the_policy_was_not_made_for_is_flagged(best, options, complaint):
    with pytest.warns(ec.EpictrlWarning, match=complaint):
        ec.simulate(sir(), best, **{"t_final": 60, "paths": 10, **options})


def test_a_question_beyond_the_table_is_flagged(best):
    with pytest.warns(ec.EpictrlWarning, match="outside the policy's grid"):
        best.inputs_at({"S": 990, "I": 10})
    with pytest.warns(ec.EpictrlWarning, match="past the policy's horizon"):
        best.inputs_at({"S": 0.9, "I": 0.1}, [3, 61])
    with pytest.raises(ec.InputError, match="begins at t = 0"):
        best.inputs_at({"S": 0.9, "I": 0.1}, -3)


def test_a_later_start_is_flagged_only_where_the_plant_changes_with_time(best):
    assert not ec.simulate(sir().later(5), best, t_final=6).warnings
    plant = sir(events=[{"at": [7], "do": "S -> R: 0.2*S"}])
    policy = design(plant, "u^2 + 5*I", t_final=9, period=3, tolerance=0.05, paths=100)
    assert not ec.simulate(plant, policy, t_final=6).warnings
    with pytest.warns(ec.EpictrlWarning, match="begins 5 later.*plant_from_today"):
        ec.simulate(plant.later(5), policy, t_final=6)


def test_another_conserved_total_is_flagged():
    plant = ec.Plant(["S -> I: (1 - u)*S*I", "I -> S: 0.4*I"], inputs={"u": (0, 1)}, infected=["I"], x0=[0.9, 0.1])
    policy = design(plant, "I + u^2", t_final=4, period=1)
    with pytest.warns(ec.EpictrlWarning, match=r"takes S to be 1.0 - I"):
        ec.simulate(plant, policy, x0=[0.6, 0.1], t_final=4)


def test_it_acts_on_a_filters_estimate(best):
    seen = ec.Observation(streams={"ill": ec.Stream("I", period=1, delay=2, noise=0.05)})
    costs = [
        ec.simulate(sir(), each, t_final=60, paths=200, integrals={"cost": HINGE}, **options).metrics.cost.mean()
        for each, options in ((ec.Estimated(best), {"observation": seen}), (best, {"observation": ec.Observation(2)}))
    ]
    assert best.cost < costs[0] < costs[1]


def test_it_is_saved_and_loaded_whole(best, tmp_path):
    best.save(tmp_path / "best.json")
    again = ec.OptimalFeedback.load(tmp_path / "best.json")
    assert again == best
    assert again.summary() == best.summary()


@pytest.mark.parametrize(
    "damage",
    [
        lambda saved: saved.pop("format"),
        lambda saved: saved["policy"].pop("cost"),
        lambda saved: saved["policy"]["table"]["times"].pop(),
        lambda saved: saved["policy"]["table"]["choices"].update(u=[0]),
        lambda saved: saved["policy"]["table"]["codes"].update(u="AAAA"),
        lambda saved: saved["policy"]["table"].update(regimes=10**9),
        lambda saved: saved["policy"]["statement"].update(costs="u"),
        lambda saved: saved["policy"]["statement"].update(levels=[0, 0.6]),
        lambda saved: saved["policy"]["statement"].update(bounds={"u": [0, 0.3]}),
        lambda saved: saved["policy"]["table"].update(period=7),
        lambda saved: saved["policy"]["table"].update(stepped=["u"]),
        lambda saved: saved["policy"]["table"]["axes"][0].__setitem__(0, "X"),
        lambda saved: saved["policy"]["table"]["times"].__setitem__(0, 1),
        lambda saved: saved["policy"].update(risk="low"),
        lambda saved: saved["policy"].update(history={"change": 3}),
    ],
)
def test_a_damaged_file_is_refused_by_its_name(best, tmp_path, damage):
    path = tmp_path / "best.json"
    best.save(path)
    saved = json.loads(path.read_text())
    damage(saved)
    path.write_text(json.dumps(saved))
    with pytest.raises(ec.InputError, match=r"best\.json"):
        ec.OptimalFeedback.load(path)


def test_the_map_shows_the_policy(best):
    (ax,) = best.plot(times=[12])
    mesh = ax.collections[0]
    corners = mesh.get_coordinates()
    s, i = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).transpose(2, 0, 1)
    possible = s + i < 0.999
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title("left")) == ("S", "I", "t = 12")
    assert mesh.get_array().data[possible] == pytest.approx(best.inputs_at({"S": s, "I": i}, 12)["u"][possible])
    pyplot.close("all")


def test_no_proof_is_claimed(best):
    assert "table of states" in ec.certify(sir(), best, capacity={"I": 0.5}, t_final=60).reason


@pytest.mark.parametrize("groups", [3, 40])
def test_a_large_plant_is_declined_with_a_pointer(groups):
    plant = ec.Plant(
        [f"x{k} -> x{k + 1}: (1 - u)*x{k}" for k in range(2 * groups)],
        inputs={"u": (0, 1)},
        x0=np.ones(2 * groups + 1),
    )
    with pytest.raises(ec.InputError, match=r"too large.*plan\.with_feedback\(\)"):
        design(plant, f"x{2 * groups - 1} + u", t_final=10)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"t_final": None}, "horizon is missing"),
        ({"cost": "u + J"}, "Unknown.*'J'"),
        ({"levels": [0, 0.9]}, "leave the bounds"),
        ({"levels": 3}, "levels must be a list"),
        ({"levels": {"v": [0]}}, "Unknown input 'v'"),
        ({"bounds": {"u": (0, 2)}}, "within the plant's own"),
        ({"period": 1e-6}, "limit of 20,000 decisions"),
        ({"terminal_cost": "u"}, "cannot use the input u"),
        ({"params": {"N": 3}}, "has already"),
        ({"capacity": 0.1, "risk": 0}, "risk of 0"),
        ({"capacity": 0.1, "t_final": None, "discount": 0.1}, "capacity needs a horizon"),
        ({"cost": "u*t", "t_final": None, "discount": 0.1}, "do not change with time"),
        ({"tolerance": 0}, "tolerance must be positive"),
    ],
)
def test_a_wrong_argument_is_named(options, complaint):
    with pytest.raises(ec.InputError, match=complaint):
        design(sir(), **{"cost": HINGE, "t_final": 60, **options})


def test_an_input_that_sizes_an_event_is_refused():
    with pytest.raises(ec.InputError, match="sets the size of event"):
        design(sir(events=[{"every": 7, "do": "S -> R: u*S"}]), HINGE, t_final=60)
