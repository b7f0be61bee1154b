"""Each construct of SBML against a closed form, and published models against another simulator."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epictrl as ec
from epictrl.model import TIME, evaluate, symbol

pytestmark = pytest.mark.filterwarnings("error::epictrl.errors.EpictrlWarning")

BIOMODELS = Path(__file__).parents[4] / "shared/data/sbml"
LEVELS = pytest.mark.parametrize(
    "level", [{"level": 2, "version": 4}, {"level": 3}, {"level": 3, "version": 2}], ids=str
)


def solved(plant, time):
    """The states at this time, by SciPy. The plant must have no events."""
    assert not plant.events

    def rates(t, x):
        return evaluate(
            plant.drift, plant.param_values | dict(zip(map(symbol, plant.states), x, strict=True)) | {TIME: t}
        )

    end = solve_ivp(rates, (0, time), plant.start(), "DOP853", rtol=1e-11, atol=1e-12, max_step=time / 20).y[:, -1]
    return dict(zip(plant.states, end, strict=True))


def value(plant, text, time=0.0):
    start = {symbol(name): amount for name, amount in plant.x0.items()}
    return float(evaluate([plant.parse(text)], plant.param_values | start | {TIME: time})[0])


def final(plant, time):
    row = ec.simulate(plant, None, t_final=time).metrics.iloc[0]
    return {name: row[f"final_{name}"] for name in plant.states}


@pytest.mark.skipif(
    not BIOMODELS.exists(), reason="The models of BioModels belong to others and are not in this repository"
)
@pytest.mark.parametrize("number", [249, 949, 950, 955, 957, 976])
def test_published_models_match_roadrunner(number):
    reference = json.loads((BIOMODELS / "reference.json").read_text())[f"BIOMD{number:010}"]
    plant = ec.read_sbml(BIOMODELS / f"BIOMD{number:010}.xml")
    assert not plant.features
    run = ec.simulate(plant, None, t_final=reference["end_time"])
    for name, expected in reference["final"].items():
        assert abs(run.metrics[f"final_{name}"][0] - expected) <= 1e-5 * np.abs(run.states[name]).max(), name


@LEVELS
def test_an_epidemic_reads_as_a_user_would_type_it(sir, level):
    plant = ec.read_sbml(sir(**level), inputs={"u": (0, 1)}, infected=["I"])
    assert plant == ec.Plant(
        ["S -> I: (1 - u)*beta*S*I/N", "I -> R: gamma*I"],
        params={"beta": 0.5, "gamma": 0.25, "N": 1000},
        inputs={"u": (0, 1)},
        infected=["I"],
        states=["S", "I", "R"],
        x0=[990, 10, 0],
        labels={"S": "Susceptible", "I": "Infectées"},
    )
    assert plant.labels == {"S": "Susceptible", "I": "Infectées"}
    assert ec.r0(plant) == pytest.approx(2, rel=0.011)


def test_the_users_choices_replace_the_files(sir):
    options = {"params": {"beta": 1}, "x0": {"S": 90}, "labels": {"R": "immune"}, "stages": {"I": 2}}
    plant = ec.read_sbml(sir(), infected=["Infectées"], demographic_noise=True, start_date="2020-03-01", **options)
    assert plant.x0 == {"S": 90, "I_1": 10, "I_2": 0, "R": 0}
    assert (plant.params["beta"], plant.params["N"], plant.labels["R"]) == (1, 100, "immune")
    assert plant.demographic_noise and plant.start_date.month == 3 and plant.infected == ("I_1", "I_2")
    for wrong in ({"inputs": ["uu"]}, {"params": {"S": 1}}, {"x0": {"beta": 1}}, {"infected": ["E"]}):
        with pytest.raises(ec.InputError, match=f"Unknown .* in {next(iter(wrong))}"):
            ec.read_sbml(sir(), **wrong)


@LEVELS
def test_any_stoichiometry(model, level):
    file = model(**level).species("A", 4).species("B", 9).species("C", 0).species("D", 0).species("E", 1)
    plant = ec.read_sbml(file.reaction("2 A + B + E -> 3 C + 0.5 D + E", "0.25*A*E"))
    times = (4 - 4 * math.exp(-1)) / 2
    expected = {"A": 4 - 2 * times, "B": 9 - times, "C": 3 * times, "D": times / 2, "E": 1}
    assert solved(plant, 2) == pytest.approx(expected)
    with pytest.raises(ec.InputError, match="reaction r1 changes several"):
        ec.read_sbml(file, demographic_noise=True)


def test_an_infection_with_a_tally_is_still_a_case(model):
    file = model().species("S", 9).species("I", 1).species("total", 0).reaction("S + I -> total + 2 I", "S*I")
    flows = ec.read_sbml(file, infected=["I"]).flows
    assert [(flow.arrow, flow.new_infection) for flow in flows] == [("S -> I", True), ("-> total", False)]


def test_stoichiometry_from_constants_and_conversion_factors(decay):
    second = decay(level=2, version=4).species("B", 0).parameters(n=3).reaction("-> n B", 2)
    assert solved(ec.read_sbml(second).with_params(n=4), 1)["B"] == pytest.approx(8)
    third = decay().species("B", 0, conversionFactor="k").reaction("-> n B", 2).initial("n", "8*k")
    assert solved(ec.read_sbml(third), 1)["B"] == pytest.approx(2 * 4 * 0.5)


@LEVELS
def test_local_parameters_hide_global_ones(decay, level):
    file = decay(**level).species("B", 1).species("C", 1).reaction("B ->", "k*B", {"k": 2})
    plant = ec.read_sbml(file.reaction("C ->", "A*own*C", {"A": 3, "own": 1}), params={"k_r2": 4})
    assert plant.params == {"k": 0.5, "k_r2": 4, "A_r3": 3, "own": 1}
    assert solved(plant, 1) == pytest.approx({"A": 10 * math.exp(-0.5), "B": math.exp(-4), "C": math.exp(-3)})


@LEVELS
def test_states_are_amounts_and_formulas_read_concentrations(model, level):
    file = model(size=4, **level).compartment("other", 0.5).species("A", initialConcentration=3)
    file.species("B", 0, compartment="other").species("C", initialConcentration=2, hasOnlySubstanceUnits=True)
    file.species("D").initial("D", 5).rule("D", "-D", "rate").species("E").rule("E", "2*A")
    plant = ec.read_sbml(file.reaction("A -> B", "2*A").reaction("C ->", "C"))
    left = math.exp(-2 / 4)
    assert solved(plant, 1) == pytest.approx({"A": 12 * left, "B": 12 - 12 * left, "C": 8 / math.e, "D": 20 / math.e})
    assert value(plant, "E") == 24


def test_a_compartment_of_size_one_is_kept_if_the_user_names_it(decay):
    assert "cell" not in ec.read_sbml(decay()).params
    assert solved(ec.read_sbml(decay(), params={"cell": 2}), 1)["A"] == pytest.approx(10 * math.exp(-0.25))


def test_a_compartment_that_grows(model):
    file = model().rule("cell", 1, "rate").species("A", 6).reaction("A ->", "A").species("B", 1).rule("B", 2, "rate")
    assert solved(ec.read_sbml(file), 2) == pytest.approx({"A": 6 / 3, "B": (1 + 2 * 2) * 3, "cell": 3})


@LEVELS
def test_reactions_leave_boundary_and_constant_species_alone(model, level):
    file = model(**level).species("X", 3, boundaryCondition=True).species("Y", 2, boundaryCondition=True, constant=True)
    file.species("Z", 0, boundaryCondition=True).rule("Z", 1, "rate").species("A", 0)
    plant = ec.read_sbml(file.reaction("X + Z -> A + Y", "X*Y*Z"))
    assert plant.params == {"X": 3, "Y": 2}
    assert solved(plant, 2) == pytest.approx({"Z": 2, "A": 12})


def test_a_species_that_starts_below_zero_is_no_compartment(model):
    plant = ec.read_sbml(model().species("V", -2).species("W", 5).reaction("V -> W", "V"))
    assert plant.compartments == ("W",)
    assert solved(plant, 1) == pytest.approx({"V": -2 / math.e, "W": 3 + 2 / math.e})


@LEVELS
def test_functions_bind_their_own_variables(decay, level):
    file = decay(**level).function("f", "lambda(k, A, k - A)").function("g", "lambda(x, y, f(y, x)^2/f(x, 1))")
    plant = ec.read_sbml(file.parameters(z=None).rule("z", "-g(A + 1, -k)*r1"))
    assert value(plant, "z") == pytest.approx(-(11.5**2) / 10 * 5)


def test_constants_follow_the_parameters_that_define_them(decay):
    file = decay().parameters(life=4, first=3, twice=None).initial("k", "1/life").initial("A", "first")
    plant = ec.read_sbml(file.initial("twice", "2*A + time"))
    assert solved(plant.with_params(life=2), 1)["A"] == pytest.approx(3 * math.exp(-0.5))
    assert value(plant.with_params(first=7), "twice", time=5) == 14
    assert ec.read_sbml(file, params={"first": 7}).x0 == {"A": 7}
    assert ec.read_sbml(file, inputs=["life"]).parse("k") == 1 / symbol("life")


def test_an_input_replaces_the_rule_that_set_it(decay):
    with pytest.warns(ec.EpictrlWarning, match="k is an input now"):
        plant = ec.read_sbml(decay().event("time > 1", {"k": 2}), inputs={"k": (0, 1)})
    assert plant.to_dict()["flows"] == ["A ->: k*A"] and not plant.definitions and not plant.events


@LEVELS
def test_piecewise_and_time(model, level):
    file = model(**level).parameters(x=0).rule("x", "piecewise(time, time < 1, 5, 1 <= time < 2, -1)", "rate")
    assert solved(ec.read_sbml(file), 3)["x"] == pytest.approx(0.5 + 5 - 1)


def test_a_piecewise_with_a_piece_for_each_day(decay):
    pieces = ", ".join(f"{day**2}, time < {day + 1}" for day in range(101))
    plant = ec.read_sbml(decay().rule("k", f"piecewise({pieces}, -1)"))
    assert [value(plant, "k", day + 0.5) for day in range(102)] == [*(day**2 for day in range(101)), -1]


def test_operators_and_functions(decay):
    a, b = 0.3, 2.5
    expected = {
        **{"a - (b - a)": a - (b - a), "a/(b*a)": 1 / b, "a/(b/a)": a * a / b, "-a^2": -a * a, "(-a)^2": a * a},
        **{
            "(a^b)^a": (a**b) ** a,
            "a^(b^a)": a ** (b**a),
            "a^-b*b": a**-b * b,
            "a - -b": a + b,
            "1.1e-5*a": 1.1e-5 * a,
        },
        **{"root(3, b)": b ** (1 / 3), "sqrt(b)": b**0.5, "log(2, b)": math.log2(b), "log10(b)": math.log10(b)},
        **{"ln(b)": math.log(b), "ceil(b)": 3, "floor(-b)": -3, "abs(-a)": a, "exponentiale*pi": math.e * math.pi},
        **{"sec(a)": 1 / math.cos(a), "csc(a)": 1 / math.sin(a), "cot(a)": 1 / math.tan(a), "arctan(b)": math.atan(b)},
        **{"sech(a)": 1 / math.cosh(a), "csch(a)": 1 / math.sinh(a), "coth(a)": 1 / math.tanh(a)},
        **{"arcsin(-a)": math.asin(-a), "arccos(a)": math.acos(a), "arcsec(b)": math.acos(1 / b)},
        **{"arccsc(b)": math.asin(1 / b), "arccot(b)": math.atan(1 / b), "arcsinh(b)": math.asinh(b)},
        **{"arccosh(b)": math.acosh(b), "arctanh(a)": math.atanh(a), "arccoth(b)": math.atanh(1 / b)},
        **{"arcsech(a)": math.acosh(1 / a), "arccsch(-a)": math.asinh(-1 / a), "avogadro/1e23": 6.02214179},
        **{"min(a, b, 1)": a, "max(a)": a, "rem(-b, 2)": -0.5, "quotient(-b, 2)": -1, "implies(a > b, false)": 1},
        **{"xor(a < b, true, b > 0)": 1, "!(a < b) || a == a": 1, "!(a < b || a == a)": 0, "(a != b) + (a >= b)": 1},
        '<cn type="rational">1<sep/>4</cn>': 0.25,
    }
    file = decay(version=2).parameters(a=a, b=b)
    for number, formula in enumerate(expected):
        file.parameters(**{f"z{number}": None}).rule(f"z{number}", formula)
    plant = ec.read_sbml(file)
    assert {formula: value(plant, f"z{n}") for n, formula in enumerate(expected)} == pytest.approx(expected)


def test_a_long_sum_is_not_deep(decay):
    file = decay().parameters(z=None).rule("z", f"<apply><plus/>{'<ci>k</ci>' * 4000}</apply>")
    assert value(ec.read_sbml(file), "z") == 2000


def test_ids_that_the_language_reserves_are_renamed(model):
    file = model().species("dW", 1).parameters(**{"t": 2, "t_": 3, "if": 5, "pi": 7, "exp": 11, "z": None})
    factors = "".join(f"<ci>{name}</ci>" for name in ("t", "t_", "if", "pi", "exp"))
    file.rule("z", f"<apply><times/>{factors}<pi/></apply>").reaction("dW ->", "dW*time")
    plant = ec.read_sbml(file, params={"if": 1}, infected=["dW"])
    assert plant.labels == {"dW_": "dW", "t_2": "t", "if_": "if"} and not plant.noises
    assert value(plant, "z") == pytest.approx(2 * 3 * 7 * 11 * math.pi)
    assert solved(plant, 2)["dW_"] == pytest.approx(math.exp(-2))


def test_the_same_name_for_two_ids_gives_two_labels(decay):
    plant = ec.read_sbml(decay().species("H", 1, name="ill").species("M", 1, name="ill"))
    assert plant.labels == {"H": "ill (H)", "M": "ill (M)"}


@LEVELS
def test_timed_events_on_a_parameter_make_a_step_function(decay, level):
    file = decay(**level).event("time >= 3", {"k": "k/4"}).event("2*time > 1", {"k": "2*time + 1"}, delay=0.5)
    plant = ec.read_sbml(decay(**level).event("time >= 3", {"k": "k/4"}).event("2*time > 2", {"k": "time + 1"}))
    assert not plant.features
    assert solved(plant.with_params(k_0=0.1), 4)["A"] == pytest.approx(10 * math.exp(-0.1 - 2 * 2 - 0.5))
    assert [value(ec.read_sbml(file), "k", time) for time in (0.9, 1.1, 3.1)] == [0.5, 2, 0.5]


def test_steps_change_places_with_their_parameters(decay):
    file = decay().parameters(a=1, b=2, on=1).event("time > a && on == 1", {"k": 7}).event("time > b", {"k": 9})
    plant = ec.read_sbml(file)

    def course(**changes):
        return [value(plant.with_params(changes), "k", time) for time in (0.5, 1.5, 2.5, 3.5)]

    assert course() == [0.5, 7, 9, 9]
    assert course(a=3) == [0.5, 0.5, 9, 7]
    assert course(a=3, on=0) == course(a=-1) == [0.5, 0.5, 9, 9]


@pytest.mark.parametrize(
    ("trigger", "options", "fires_at"),
    [
        ("time > 0", {}, 0),
        ("time >= 0", {}, None),
        ("time >= 0", {"initial": False}, 0),
        ("time > -3", {"initial": False, "delay": 1}, 1),
        ("time < 2", {"initial": False}, 0),
        ("time < 2", {}, None),
        ("time == 2", {}, 2),
        ("time > 1 && time >= 2 && time < 3", {"delay": 4}, 6),
        ("time > 2 && time < 3", {"delay": 4, "persistent": False}, None),
        ("time > 3 && time < 2", {}, None),
    ],
)
def test_when_a_timed_event_fires(decay, trigger, options, fires_at):
    file = decay().event(trigger, {"k": 9}, **options)
    if fires_at is None:
        with pytest.warns(ec.EpictrlWarning, match="e1 never fires"):
            assert value(ec.read_sbml(file), "k", 100) == 0.5
    else:
        assert [value(ec.read_sbml(file), "k", fires_at + shift) for shift in (-1e-6, 1e-6)] == [0.5, 9]


def test_events_on_states_take_their_values_when_sbml_says(model):
    file = model(size=2).species("A", 0).parameters(x=0, early=0, late=0, p=1, q=2, m=1, seen=0).rule("x", 1, "rate")
    file.event("time > 1", {"A": "A + 3"})
    file.event("time > 1", {"early": "x"}, delay=2).event("time > 1", {"late": "x"}, delay=2, at_trigger=False)
    file.event("time > 2", {"p": "q"}).event("time > 2", {"q": "p"}).event("time > 2", {"m": 5, "seen": "m"})
    found = final(ec.read_sbml(file), 4)
    expected = {"A": 6, "early": 1, "late": 3, "p": 2, "q": 1, "m": 5, "seen": 1}
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_events_on_a_condition(decay):
    file = decay().parameters(doses=0, before=0, never=0, once=0).event("A < 5", {"A": 10, "doses": "doses + 1"})
    file.event("A < 5", {"before": "A"}).event("A > 1", {"never": 1}).event(
        "A > 1", {"once": "once + 1"}, initial=False
    )
    half_life = math.log(2) / 0.5
    expected = {"A": 10 / math.sqrt(2), "doses": 3, "before": 5, "never": 0, "once": 1}
    assert final(ec.read_sbml(file), 3.5 * half_life) == pytest.approx(expected, rel=1e-5)


def test_a_delay_in_a_formula(model):
    plant = ec.read_sbml(model().parameters(x=1).rule("x", "-delay(x, 1)", "rate"))
    assert final(plant, 3)["x"] == pytest.approx(-1 / 6, rel=1e-3)


def test_rate_of_in_both_spellings(decay):
    for file in (decay(version=2, size=2), decay(size=2).function("rateOf", "lambda(a, NaN)")):
        call = "rateOf({})" if file.version == 2 else "<apply><ci>rateOf</ci><ci>{}</ci></apply>"
        file.reaction("-> 3 A", 1).parameters(y=0, z=0).rule("z", call.format("A"))
        assert value(ec.read_sbml(file), "z") == (3 - 0.5 * 10 / 2) / 2
        with pytest.raises(ec.InputError, match=r"rateOf\(z\)"):
            ec.read_sbml(file.rule("y", call.format("z")))


def test_priorities_that_cannot_matter_are_taken(decay):
    file = decay().parameters(z=0).event("time > 1", {"k": 1}, priority=1).event("time > 2", {"k": 2}, priority=2)
    assert value(ec.read_sbml(file.event("time > 2", {"z": 1}, priority=3)), "k + z", 3) == 3


def test_what_does_not_carry_over_whole_is_warned_of(decay):
    with pytest.warns(ec.EpictrlWarning, match="rule for z has a piecewise without otherwise"):
        ec.read_sbml(decay().parameters(z=0).rule("z", "piecewise(1, time < 1)"))
    file = decay()
    with pytest.warns(ec.EpictrlWarning, match="constraint"):
        ec.read_sbml(file.add("Constraints", "constraint", file.math("A > 0")))


REFUSED = {
    "algebraic rule": lambda file: file.rule(None, "k - 1", "algebraic"),
    "r2 is a fast reaction": lambda file: file.reaction("A ->", "A", fast=True),
    "r2 has no kinetic law": lambda file: file.reaction("A ->", None),
    "variable stoichiometry": lambda file: file.reaction("-> n A", 1).rule("n", "time"),
    "priority": lambda file: file.event("time > 1", {"k": 1}, priority=1).event("A < 3", {"k": 2}, priority=2),
    "delay after a condition": lambda file: file.event("A < 3", {"k": 1}, delay=1),
    "delay that varies": lambda file: file.event("time > 3", {"k": 1}, delay="A"),
    "negative delay": lambda file: file.event("time > 3", {"k": 1}, delay=-1),
    "equality": lambda file: file.event("A == 3", {"k": 1}),
    "factorial": lambda file: file.rule("k", "factorial(A)"),
    "The delay in .* uses A": lambda file: file.rule("k", "delay(A, A)"),
    "reads the time": lambda file: file.rule("k", "delay(sin(time)*A, 2)"),
    "the number inf": lambda file: file.rule("k", "INF"),
    "circular": lambda file: file.parameters(z=1).rule("k", "z").initial("z", "k"),
    "'z', which the file does not declare": lambda file: file.rule("k", "z"),
    "'f', which the file does not define": lambda file: file.rule("k", "f(1)"),
    "takes 1": lambda file: file.function("f", "lambda(x, x)").rule("k", "f(1, 2)"),
    "z no finite value.*params": lambda file: file.parameters(z=None).rule("k", "z"),
    "B no finite value.*x0": lambda file: file.species("B"),
    "declared twice": lambda file: file.parameters(A=1),
    "Both a rule and a reaction": lambda file: file.rule("A", 1, "rate"),
    "two rules": lambda file: file.rule("k", 1).rule("k", 2),
    "while the size of cell changes": lambda file: file.event("time > 1", {"A": 1, "cell": 2}),
    "an assignment resizes cell": lambda file: file.species("B", 1).rule("B", 1, "rate").rule("cell", "1 + time"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_a_plant_cannot_hold_is_refused_by_name(decay, cause):
    with pytest.raises(ec.InputError, match=rf"model0\.xml: .*{cause}"):
        ec.read_sbml(REFUSED[cause](decay()))
