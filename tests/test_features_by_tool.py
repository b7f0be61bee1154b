"""No tool answers as if a feature were absent: it refuses the plant and names the feature, or its answer changes."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epictrl as ec
from epictrl.model import Feature

F = Feature
HALVING = "I ->: 0.5*I"


def plant(infection="beta*S*I", **more):
    flows = ["-> S: 0.1", "S ->: 0.1*S", f"S -> I: {infection}", "I ->: (0.3 + u)*I"]
    start = {"S": 0.9, "I": 0.1} | dict.fromkeys(more.get("equations", ()), 0)
    return ec.Plant(flows, params={"beta": 0.5}, inputs={"u": (0, 1)}, infected=["I"], x0=start, **more)


PLANTS = {
    None: plant(),
    F.SIGNED_STATES: plant("beta*exp(b)*S*I", equations={"b": "0.2 - b"}),
    F.TIMED_EVENTS: plant(events=[{"every": 2, "do": HALVING}]),
    F.CONDITIONAL_EVENTS: plant(events=[{"when": "I > 0.11", "do": HALVING}]),
    F.RANDOM_EVENTS: plant(events=[{"rate": 0.5, "do": HALVING}]),
    F.REGIMES: plant(regimes={"rates": [[0, 1], [1, 0]], "params": {"beta": [0.5, 0.3]}}),
    F.STAGES: plant(stages={"I": 2}),
    F.DELAYS: plant("beta*S*past(I, 1)"),
    F.SERIES: plant("beta*m*S*I", series={"m": {0: 0.9, 2: 0.8, 50: 0.8}}),
}
LAW = ec.Feedback({"u": "0.5 + I"}, period=1)
COUNTS = pd.DataFrame({"ill": [110, 125, 130, 140, 145]}, index=[1, 2, 3, 4, 5])
REPORTS = ec.Observation(streams={"ill": ec.Stream("I", delay=1)})


def proved(certificate, figure):
    if certificate.status == "inconclusive":
        raise ec.InputError(certificate.reason)
    return certificate.values[figure]


def least_capacity(p):
    return proved(ec.certify(p, ec.Feedback({"u": 0.1}, period=1), capacity={"I": 0.9}, t_final=3), "least_capacity")[
        "I"
    ]


def fitted(p):
    return ec.fit(p, COUNTS, {"1000*I": "ill"}, ["beta"], t0=0, likelihood="poisson", starts=1).params["beta"]


def filtered(p):
    options = {"t0": 0, "likelihood": "poisson", "method": "filter", "particles": 128, "dt": 0.25}
    return ec.fit(p, COUNTS, {"1000*I": "ill"}, [], **options).log_likelihood


def planned(method):
    return lambda p: method.design(p, "10*I + u^2", t_final=5).cost


def burden(p, controller, **options):
    return ec.simulate(p, controller, t_final=5, paths=4, **options).metrics.burden.mean()


# Each gives numbers that depend on all of the plant.
TOOLS = {
    "simulate": lambda p: burden(p, None),
    "compare": lambda p: ec.compare(p, {"none": None}, t_final=5, paths=4, certify=False).table.burden,
    "assure": lambda p: ec.assure(p, None, 5, require=["abs(burden - 0.6826) < 0.001"], risk=0.5, paths=50).risk,
    "time_averages": lambda p: ec.time_averages(p, t_final=5, of=["I"], paths=4)["I"].value,
    "growth_rates": lambda p: ec.growth_rates(p, time=3).almost_sure,
    "r0": lambda p: ec.r0(p, time=3),
    "floquet": lambda p: ec.floquet(p, inputs={"u": "0.1*(t % 2 < 1)"}).exponent,
    "equilibria": lambda p: np.abs(ec.equilibria(p, time=3)[-1].eigenvalues).prod(),
    "linearize": lambda p: np.abs(ec.linearize(p, time=3).A).sum(),
    "generator": lambda p: len(str(ec.generator(p, "I^2"))),
    "to_control": lambda p: np.abs(p.to_control().dynamics(3, p.start() + 0.01, [0])).sum(),
    "certify": lambda p: proved(ec.certify(p, LAW, tau_star=False), "decay_rate"),
    "capacity=": least_capacity,
    "LQR.design": lambda p: np.abs(ec.LQR.design(p).gain).sum(),
    "PontryaginSweep": planned(ec.PontryaginSweep),
    "DirectOptimal": planned(ec.DirectOptimal),
    "PlanFeedback": lambda p: (
        ec.PlanFeedback.design(p, "10*I + u^2", t_final=3, uncertain={"I": (0, 0.5)}, paths=32).cost
    ),
    "MPC": lambda p: ec.simulate(p, ec.MPC("10*I + u^2", horizon=4, period=1), t_final=1).inputs["u"][0, 0],
    "OptimalFeedback": lambda p: ec.OptimalFeedback.design(p, "10*I + u^2", None, 5, 2.5, [0, 1], tolerance=0.1).cost,
    "Estimated": lambda p: ec.simulate(p, ec.Estimated(LAW), t_final=3, observation=REPORTS).mean["I_estimate"][-1],
    "fit": fitted,
    "nowcast": filtered,
    "stratify": lambda p: burden(ec.stratify(p, 1, [[1]], rows="participants", sizes=[1]), None),
}
# R0 counts cases, and not when they come. A few cases never meet the condition.
RIGHTLY_THE_SAME = {("r0", F.STAGES), ("r0", F.DELAYS)}
RIGHTLY_THE_SAME |= {(tool, F.CONDITIONAL_EVENTS) for tool in ("r0", "growth_rates", "floquet")}


@functools.cache
def answer(tool, feature):
    """A number, or the reason for refusing."""
    try:
        return float(np.ravel(TOOLS[tool](PLANTS[feature]))[0])
    except ec.InputError as refusal:
        return str(refusal)


def test_each_plant_has_its_one_feature():
    assert [each.features for each in PLANTS.values()] == [set(), *({feature} for feature in PLANTS if feature)]
    assert set(PLANTS) == {None, *Feature}


@pytest.mark.filterwarnings("ignore:The column:epictrl.EpictrlWarning")
@pytest.mark.filterwarnings("ignore:.*cannot explain:epictrl.EpictrlWarning")
@pytest.mark.parametrize("tool", TOOLS)
def test_a_feature_changes_the_answer_or_is_refused_by_name(tool):
    plain = answer(tool, None)
    assert isinstance(plain, float)
    for feature in Feature:
        found = answer(tool, feature)
        if isinstance(found, str):
            assert feature.value in found or (feature is F.SERIES and "The term m " in found)
        else:
            assert np.isfinite(found)
            assert (found == pytest.approx(plain, rel=1e-4)) == ((tool, feature) in RIGHTLY_THE_SAME), feature
    assert documented(tool) == [isinstance(answer(tool, feature), float) for feature in Feature]


def documented(tool):
    """Whether the manual's table says that the tool takes each feature."""
    page = (Path(__file__).parents[1] / "docs" / "events.md").read_text(encoding="utf-8")
    rows = [line.strip("| ").split(" | ") for line in page.partition("## Which tool")[2].splitlines()]
    (cells,) = [row[1:] for row in rows if f"`{tool}`" in row[0] and len(row) > 1]
    return [cell != "–" for cell in cells]


@pytest.mark.parametrize("feature", sorted(set(Feature) - {F.SIGNED_STATES, F.STAGES}, key=str))
def test_designs_about_a_point_refuse_what_has_none(feature):
    for design in (ec.takagi_sugeno, ec.FuzzySlidingMode.design):
        with pytest.raises(ec.InputError, match=feature.value):
            design(PLANTS[feature], {"S": 0.1})
