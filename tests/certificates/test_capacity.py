"""Claims of a capacity and their proof by episodes, each beside a simulation of the plant's own start."""

import copy
import dataclasses
import json
import math
import subprocess
import sys

import numpy as np
import pytest
import scipy.stats

import epictrl as ec
from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorems.capacity.outbreak import Outbreak
from epictrl.certificates.search.provers.capacity import prover
from epictrl.exact.intervals import Interval
from epictrl.loop.closed import ClosedLoop

LATE = ec.Observation(delay=3)
LEVER = {"u": (0, 1)}


@pytest.fixture(scope="module", autouse=True)
def episodes_alone():
    """A sharper level from another argument would hide a fault in this one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(prover, "follow", lambda outbreak, limits, load: (None, load))
        patch.setattr(prover, "find_chain", lambda *_: None)
        yield


def sir(infection="(1 - u)*0.3*S*I", recovery="0.1*I", *more, cases=0.0005, **options):
    flows = [f"S -> I: {infection}", f"I -> R: {recovery}", *more]
    return ec.Plant(flows, **{"inputs": LEVER, "infected": ["I"], "x0": {"S": 1 - cases, "I": cases, "R": 0}} | options)


def seih(infection="(1 - u)*beta*S*I", *more, infected=("E", "I"), start=None):
    return ec.Plant(
        [f"S -> E: {infection}", "E -> I: E/3", "I -> H: 0.01*I", "I -> R: 0.19*I", "H -> R: 0.1*H", *more],
        params={"beta": 0.5},
        inputs=LEVER,
        infected=infected,
        x0={"S": 0.9999, "E": 0, "I": 1e-4, "H": 0, "R": 0} | (start or {}),
    )


def weekly(law="0.8*(I > 0.002)"):
    return ec.Feedback({"u": law}, period=7)


NOISY = sir("(1 - u)*(0.3 + 0.05*dW)*S*I")


def peaks(plant, rule, observation, names, paths=400, t_final=364):
    """For each quantity, the highest value on each path."""
    noisy = plant.is_noisy or (observation and observation.noise)
    options = {"paths": paths, "keep": paths, "seed": 1, "dt": 0.05} if noisy else {}
    run = ec.simulate(
        plant, rule, t_final=t_final, observation=observation, times=np.arange(0, t_final, 0.25), **options
    )
    return {name: np.atleast_2d(sum(run.states[part] for part in name.split(" + "))).max(axis=-1) for name in names}


def assert_holds_in_simulation(proof, within=math.inf, paths=400):
    levels, allowed = proof.values["least_capacity"], proof.facts.coverage.risk
    highest = peaks(proof.plant, proof.controller, proof.observation, levels, paths)
    passed = np.any([highest[name] > level for name, level in levels.items()], axis=0)
    assert passed.mean() <= (0 if proof.facts.statement.surely else allowed)
    for name, level in levels.items():
        assert level <= within * np.quantile(highest[name], 1 - allowed)


@pytest.fixture(scope="module")
def noisy_proof():
    return ec.certify(NOISY, weekly(), capacity={"I": 0.03}, risk=0.05, t_final=364, observation=LATE)


@pytest.fixture(scope="module")
def hospital_proof():
    limits, rule = {"I": 0.005, "H": 0.0005}, weekly("0.8*(I > 0.001)")
    return ec.certify(seih(), rule, capacity=limits, uncertain={"beta": (0.4, 0.5)}, observation=LATE)


def test_without_noise_the_level_is_the_threshold_grown_for_a_delay_and_a_period():
    proof = weekly().certify(sir(), capacity=0.015, observation=LATE)
    assert (proof.status, proof.kind, proof.covers_start, proof.values["risk"]) == ("certified", "capacity", True, 0)
    assert 0.002 * math.exp(10 * (0.3 * 0.9995 - 0.1)) <= proof.values["least_capacity"]["infected"] <= 0.01478
    assert proof.claim == "From the plant's own start, infected <= 0.015 at all times."


def test_noise_gives_a_risk_up_to_the_horizon(noisy_proof):
    assert (noisy_proof.headline, noisy_proof.covers_start) == ("certified, up to t = 364", True)
    assert 0 < noisy_proof.values["risk"] < 0.005
    assert noisy_proof.values["least_capacity"]["I"] <= 0.0264
    assert_holds_in_simulation(noisy_proof)


def test_the_least_capacity_is_given_where_the_capacity_is_not_proved():
    proof = ec.certify(NOISY, weekly(), capacity={"I": 0.012}, risk=0.001, t_final=364, observation=LATE)
    least = proof.values["least_capacity"]["I"]
    assert (proof.status, proof.kind, proof.covers_start, proof.claim) == ("inconclusive", "capacity", False, "")
    assert least <= 0.0306 and repr(least) in proof.reason and not proof.faults() and not proof.verify()
    assert ec.certify(NOISY, weekly(), capacity={"I": least}, risk=0.001, t_final=364, observation=LATE).verify()


def test_hidden_states_and_a_range_of_parameters(hospital_proof):
    least = hospital_proof.values["least_capacity"]
    assert hospital_proof.covers_start and least["I"] <= 0.00492 and least["H"] <= 0.000492
    for beta in (0.4, 0.43, 0.47, 0.5):
        highest = peaks(seih().with_params(beta=beta), hospital_proof.controller, LATE, least)
        assert all(highest[name] <= least[name] for name in least)


def test_parameters_that_leave_out_the_plants_own_do_not_cover_it():
    proof = ec.certify(seih(), weekly("0.8*(I > 0.001)"), capacity={"I": 0.01}, uncertain={"beta": (0.3, 0.4)})
    assert proof.status == "certified" and not proof.covers_start and "NOT" in proof.headline


def test_a_range_of_reported_fractions_is_priced_at_its_least():
    seen, options = ec.Observation(delay=3, fraction=0.5), {"capacity": {"I": 0.1}}
    ranged = ec.certify(sir(), weekly(), uncertain={"fraction": (0.5, 1)}, observation=seen, **options)
    assert ranged.covers_start and ranged.values == ec.certify(sir(), weekly(), observation=seen, **options).values
    assert not ec.certify(sir(), weekly(), uncertain={"fraction": (0.6, 1)}, observation=seen, **options).covers_start


def test_noisy_reports_raise_the_level_by_their_least_likely_shortfall():
    seen = ec.Observation(delay=3, noise=0.2)
    exact, noisy = (ec.certify(sir(), weekly(), capacity=0.1, t_final=364, observation=each) for each in (LATE, seen))
    spread = math.sqrt(math.log1p(0.2**2))
    shortfall = scipy.stats.lognorm(spread, scale=math.exp(-(spread**2) / 2)).ppf(0.99 * 0.05 / 53)
    ratio = noisy.values["least_capacity"]["infected"] / exact.values["least_capacity"]["infected"]
    assert 1 / shortfall <= ratio <= 1.01 / shortfall
    # The risk is that of the capacity, which is far above the level.
    room = 0.1 / exact.values["least_capacity"]["infected"]
    assert 53 * scipy.stats.norm.cdf((spread**2 / 2 - math.log(room)) / spread) <= noisy.values["risk"] <= 1e-12


def test_tiny_reporting_noise_costs_nothing_and_vast_noise_is_named():
    exact, tiny, vast = (
        ec.certify(sir(), weekly(), capacity=0.1, t_final=70, observation=ec.Observation(delay=3, noise=noise))
        for noise in (0, 1e-200, 50)
    )
    assert tiny.values["least_capacity"] == pytest.approx(exact.values["least_capacity"], rel=1e-3)
    assert vast.status == "inconclusive" and "reporting noise of 50" in vast.reason


def test_a_first_report_that_ties_only_in_decimals_may_miss_the_threshold():
    seen = ec.Observation(fraction=0.7)
    outbreak = Outbreak(ClosedLoop.of(sir(cases=0.001), weekly("0.8*(I >= 0.0007)"), seen), Setting())
    assert outbreak.commands_at_start == (Interval.of((0, 0.8)),)


TIERS = ec.Tiers(watch="I", thresholds=[0.001, 0.003], levels=[0, 0.4, 0.8], period=7, release=0.5, hold=14)
COUNTS = ec.Plant(
    ["S -> I: (1 - u)*0.3*S*I/N", "I -> R: 0.1*I", "R -> S: R/200"],
    definitions={"N": "S + I + R"},
    inputs=LEVER,
    infected=["I"],
    x0={"S": 999_900, "I": 100, "R": 0},
)
EQUATIONS = ec.Plant(equations={"I": "(0.2 - u)*I + 0.03*I*dW"}, inputs=LEVER, infected=["I"], x0={"I": 0.001})
NOISY_SEIH = seih("(1 - u)*(beta + 0.05*dW)*S*I")
LOOPS = {
    "tiers with memory": (NOISY, TIERS, LATE, ["I"]),
    "two thresholds": (sir(), weekly("0.8*(I > 0.002 or (u > 0 and I > 0.0005))"), LATE, ["I"]),
    "reported fraction": (sir(), weekly("0.8*(I > 0.0008)"), ec.Observation(delay=3, fraction=0.4), ["I"]),
    "noisy reports": (sir(), weekly(), ec.Observation(delay=3, noise=0.3), ["I"]),
    "noise in both": (NOISY, TIERS, ec.Observation(delay=3, fraction=0.8, noise=0.1), ["I"]),
    "delay of two periods": (sir(), weekly(), ec.Observation(delay=14), ["I"]),
    "proportional": (sir(), weekly("200*I"), LATE, ["I"]),
    "continuous": (NOISY, ec.Feedback({"u": "200*I"}), LATE, ["I"]),
    "isolation rate": (sir("0.3*S*I", "(0.1 + u)*I"), weekly("0.4*(I > 0.002)"), LATE, ["I"]),
    "removal": (sir("0.3*S*I", "0.1*I + u"), weekly("0.004*(I > 0.002)"), LATE, ["I"]),
    "proportional removal": (sir("0.3*S*I", "0.1*I + u"), ec.Feedback({"u": "0.6*I"}, period=1), None, ["I"]),
    "removal that empties": (sir("0.3*S*I", "0.1*I + u"), weekly("0.05*(I > 0.0001)"), LATE, ["I"]),
    "start above the threshold": (sir(cases=0.02), weekly(), LATE, ["I"]),
    "imported cases": (sir("(1 - u)*(0.3 + 0.05*dW)*S*I + 1e-5*S"), weekly(), LATE, ["I"]),
    "head counts that wane": (COUNTS, weekly("0.8*(I/N > 0.002)"), LATE, ["I"]),
    "equations": (EQUATIONS, weekly("0.4*(I > 0.002)"), LATE, ["I"]),
    "constant measure": (NOISY, ec.Feedback({"u": 0.8}), None, ["I"]),
    "noise and hidden states": (NOISY_SEIH, weekly("0.8*(I > 0.001)"), LATE, ["E + I", "H"]),
    "noise in the watched state": (seih("(1 - u)*beta*S*I", "I ->: 0.02*I*dW"), weekly(), LATE, ["I"]),
    "hospital listed as infected": (seih(infected=("E", "I", "H")), weekly("0.8*(I > 0.001)"), LATE, ["H"]),
    "hospital watched": (seih(), weekly("0.8*(H > 0.00005)"), LATE, ["H"]),
    "sum watched": (seih(), weekly("0.8*(E + I > 0.001)"), ec.Observation(delay=3, fraction=0.5), ["I"]),
    "only the exposed at first": (seih(start={"E": 1e-4, "I": 0}), weekly("0.8*(I > 0.001)"), LATE, ["I"]),
}


@pytest.mark.filterwarnings("ignore::epictrl.EpictrlWarning")
@pytest.mark.parametrize("name", LOOPS)
def test_loops_of_many_forms(name):
    plant, rule, observation, quantities = LOOPS[name]
    limits = dict.fromkeys(quantities, 0.2 * max(plant.x0.get("S", 1), 1))
    proof = ec.certify(plant, rule, capacity=limits, t_final=364, observation=observation)
    assert proof.covers_start, proof.reason
    assert_holds_in_simulation(proof, within=5)


def test_a_share_of_the_population_is_watched_like_a_count():
    share, count = (ec.certify(COUNTS, weekly(law), capacity=1e5) for law in ("0.8*(I/N > 0.002)", "0.8*(I > 2000)"))
    assert share.covers_start and share.values == count.values


def test_the_level_is_reached_by_the_worst_start():
    """With a report just under the threshold, and too few cases for S to fall."""
    plant, rule = sir(cases=0.9999e-6 * math.exp(-0.2 * 11)), weekly("0.8*(I > 1e-6)")
    assert_holds_in_simulation(ec.certify(plant, rule, capacity={"I": 1e-5}, observation=LATE), within=1.001)


@pytest.mark.parametrize("law", ["0.5*(I > 0.002)", "0.8*(I < 0.002)", "0.8*(I > 0.002 and t < 30)", "0.8*(I > 0.02)"])
def test_a_design_that_overflows_is_turned_down(law):
    plant = sir(cases=0.003)
    proof = ec.certify(plant, weekly(law), capacity={"I": 0.03}, observation=LATE)
    assert (proof.status, proof.covers_start, proof.values["risk"]) == ("inconclusive", False, 1)
    assert 0.03 < peaks(plant, weekly(law), LATE, ["I"])["I"] <= proof.values["least_capacity"]["I"]


def test_a_short_horizon_needs_no_rule():
    proof = ec.certify(sir(), capacity={"I": 0.004}, t_final=10)
    assert proof.headline == "certified, up to t = 10"
    assert proof.values["least_capacity"]["I"] == pytest.approx(0.0005 * math.exp(10 * (0.3 * 0.9995 - 0.1)), rel=1e-4)


CARRIERS = ec.Plant(
    ["S -> E: (1 - u)*0.3*S*(I + A)", "E -> I: 0.2*E", "E -> A: 0.1*E", "I -> R: 0.3*I", "A -> R: 0.1*A"],
    inputs=LEVER,
    infected=["E", "I", "A"],
    x0={"S": 0.9999, "E": 0, "I": 1e-4, "A": 0, "R": 0},
)
WHOLE_PEOPLE = sir("(1 - u)*0.3*S*I/1000", x0={"S": 990, "I": 10, "R": 0}, demographic_noise=True)


@pytest.mark.parametrize(
    ("plant", "rule", "options", "reason"),
    [
        (sir(), weekly(), {"observation": ec.Observation(noise=0.1), "t_final": None}, "Give t_final"),
        (seih("(1 - u)*beta*S*I", "I -> R: 0.02*I*dW"), weekly(), {}, "can draw on R"),
        (WHOLE_PEOPLE, weekly(), {}, "Demographic noise"),
        (NOISY, weekly(), {"t_final": None}, "Give t_final"),
        (NOISY, weekly(), {"risk": 0}, "risk above 0"),
        (sir(x0=None), weekly(), {}, "x0"),
        (sir("(1 - u)*0.3*S*I + 0.001*S*dW"), weekly(), {}, "needs no cases"),
        (sir(), ec.Feedback({"u": "0.8*(I > 0.002)"}, when="I > 0.1"), {}, "period"),
        (CARRIERS, weekly(), {}, "may outlast"),
    ],
)
def test_what_is_not_covered_is_named(plant, rule, options, reason):
    proof = ec.certify(plant, rule, capacity={"I": 0.03}, **{"t_final": 364} | options)
    assert (proof.status, proof.kind, proof.covers_start) == ("inconclusive", "capacity", False)
    assert reason in proof.reason


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"capacity": {"J": 1}}, "J"),
        ({"capacity": {"I": -1}}, "capacity of I"),
        ({"capacity": {}}, "name what it limits"),
        ({"capacity": {"2": 1}}, "holds no state"),
        ({"capacity": {"I and R": 200}}, "is a condition"),
        ({"capacity": "high"}, "capacity"),
        ({"capacity": 0.1, "region": {"S": (0, 1)}}, "no region"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ec.InputError, match=message):
        ec.certify(sir(), weekly(), **options)


def test_a_plan_does_not_pass_its_conditions_off_as_a_capacity():
    plant = sir(cases=0.01)
    plan = ec.PontryaginSweep.design(plant, cost="I + 5*u^2", t_final=40)
    assert ec.simulate(plant, plan, t_final=40).metrics["peak"][0] > 0.2
    assert plan.certify(plant, capacity={"I": 0.02}).status == "inconclusive"


def test_the_sentences_say_what_the_figures_rest_on(noisy_proof):
    assert "The levels of least_capacity hold but for a chance of 0.05." in noisy_proof.assumptions
    partial = ec.certify(seih(), weekly("0.8*(H > 5e-5)"), capacity={"H": 1}, observation=ec.Observation(fraction=0.2))
    assert "a reported fraction of 0.2 (on E, I alone)" in " ".join(partial.assumptions)
    spliced = ec.certify(sir(), capacity={"1 if I <= 0.001 else I/2": 2})
    assert "(1 if I <= 0.001 else I/2) <= 2" in spliced.claim
    prompt = ec.certify(NOISY, ec.Feedback({"u": "0.8*(I > 0.002)"}), capacity=0.03, t_final=364)
    assert "simulate looks once a step" in " ".join(prompt.assumptions)


def test_a_stress_test_says_that_it_does_not_apply(noisy_proof):
    with pytest.raises(ec.InputError, match="convergence"):
        noisy_proof.stress_test()


def test_a_file_verifies_without_the_search(noisy_proof, tmp_path):
    code = (
        "import sys, epictrl as ec; assert ec.load_certificate(sys.argv[1]).verify(); "
        "assert not [name for name in sys.modules if name.startswith(('cvxpy', 'epictrl.certificates.search'))]"
    )
    subprocess.run([sys.executable, "-c", code, noisy_proof.save(tmp_path / "proof.json")], check=True)


COVER = ("evidence", "proof", "covers", 0)


def edited(proof, place, value, folder):
    data = part = json.loads(proof.to_json())
    for key in place[:-1]:
        part = part[key]
    part[place[-1]] = value(part[place[-1]]) if callable(value) else value
    (folder / "edited.json").write_text(json.dumps(data))
    return ec.load_certificate(folder / "edited.json")


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (("values", "risk"), 1e-4),
        (("values", "least_capacity", "I"), 0.02),
        (("facts", "statement", "limits", "I"), 0.02),
        (("facts", "coverage", "t_final"), 1000),
        (("observation", "delay"), 4),
        (("observation", "fraction"), 0.9),
        (("observation", "noise"), 0.1),
        (("controller", "period"), 8),
        (("controller", "inputs", "u"), "0.8*(I > 0.0021)"),
        (("controller", "inputs", "u"), "0.6*(I > 0.002)"),
        (("plant", "x0", "I"), 0.01),
        (("evidence", "setting", "t_final"), 1000),
        (("evidence", "setting", "t_final"), None),
        ((*COVER, "power"), 40),
        ((*COVER, "states"), ["I", "I"]),
        ((*COVER, "ladder", "watched"), {"J": 1}),
        ((*COVER, "ladder", "levels"), [0.002]),
        ((*COVER, "envelopes"), lambda envelopes: envelopes[:1]),
        ((*COVER, "envelopes", 1, "start"), [1, 2]),
        ((*COVER, "envelopes", 1, "stretches"), lambda stretches: stretches[:1]),
        (("evidence", "proof", "limits"), {"I +": 1}),
    ],
)
def test_an_edited_file_fails(noisy_proof, place, value, tmp_path):
    assert not edited(noisy_proof, place, value, tmp_path).verify()


@pytest.mark.parametrize(
    ("place", "value", "fault"),
    [
        (("ratios", "layers", "E"), [1.0, 1.0], "ratio of E"),
        (("carried", "H"), lambda most: 0.95 * most, "more of H"),
        (("carried", "H"), lambda most: 1.05 * most, "starts below"),
        (("carried",), {}, "watched, hidden and carried"),
        (("envelopes", 1, "then"), lambda steps: steps[:3], "still be rising"),
        (("envelopes", 1, "then", 0, "end", 1), lambda end: 0.999 * end, "more slowly"),
    ],
)
def test_each_condition_is_checked(hospital_proof, place, value, fault, tmp_path):
    assert fault in edited(hospital_proof, (*COVER, *place), value, tmp_path).faults()[0]


def leaves(data, place=()):
    if not isinstance(data, dict | list):
        return [place]
    keys = list(data) if isinstance(data, dict) else range(min(len(data), 2))
    return [place, *(leaf for key in keys for leaf in leaves(data[key], (*place, key)))]


def test_damaged_evidence_is_a_fault_and_never_a_crash(tmp_path):
    seen, rng = ec.Observation(delay=3, noise=0.1), np.random.default_rng(2)
    proof = ec.certify(NOISY_SEIH, weekly(), capacity={"H": 0.0015}, t_final=364, observation=seen)
    places = leaves(proof.evidence["proof"]["covers"][0])[1:]
    faults = []
    for place in rng.choice(len(places), size=12):
        value = [1e308, 5e-324, [], {}, None, "S"][rng.integers(6)]
        faults.append(edited(proof, (*COVER, *places[place]), value, tmp_path).faults())
    assert sum(map(bool, faults)) >= 9


def test_a_hidden_state_cannot_be_passed_off_as_carried(hospital_proof):
    evidence = copy.deepcopy(hospital_proof.evidence)
    cover = evidence["proof"]["covers"][0]
    cover["carried"]["E"] = cover.pop("ratios")["layers"]["E"][1] * 0.001
    assert "more of E" in dataclasses.replace(hospital_proof, evidence=evidence).faults()[0]


@pytest.mark.filterwarnings("ignore::epictrl.EpictrlWarning")
def test_random_designs_against_simulation():
    rng, proved = np.random.default_rng(5), 0
    flows = ["S -> E: (1 - u)*(beta + sigma*dW)*S*I", "E -> I: onset*E", "I -> R: (gamma + isolation*u)*I"]
    for case in range(6):
        gamma, threshold = rng.uniform(0.1, 0.3), 10 ** rng.uniform(-5, -3)
        params = {"beta": gamma * rng.uniform(1.3, 3), "sigma": case % 3 // 2 * rng.uniform(0.02, 0.1), "gamma": gamma}
        params |= {"onset": rng.uniform(0.2, 1), "isolation": rng.uniform(0, 0.1)}
        exposed, infectious = threshold * 10 ** rng.uniform(-2, 0.5, size=2)
        start = {"S": 1 - exposed - infectious, "E": exposed, "I": infectious, "R": 0}
        plant = ec.Plant(flows, params=params, inputs=LEVER, infected=["E", "I"], x0=start)
        levels = [0, rng.uniform(0, 0.5), rng.uniform(0.5, 1)]
        rule = ec.Tiers("I", [threshold / 2, threshold], levels, period=int(rng.integers(1, 10)), release=0.7)
        seen = ec.Observation(delay=int(rng.integers(1, 8)), fraction=rng.uniform(0.3, 1))
        proof = ec.certify(plant, rule, capacity={"I": 0.1}, risk=0.2, t_final=364, observation=seen)
        assert_holds_in_simulation(proof, paths=200)
        proved += proof.covers_start
    assert proved >= 4
