"""What shapes a result without being asked for is made harmless, or is warned of with advice that works."""

import math
import re

import numpy as np
import pytest

import epictrl as ec


def campaign(rate, **arguments):
    flows = [f"S -> V: {rate}*S", "-> x: 1 + 0.01*dW"]
    return ec.Plant(flows, x0={"S": 1000, "V": 0, "x": 1}, **arguments)


@pytest.mark.parametrize("options", [{}, {"dt": 0.5}, {"method": "euler"}, {"t_final": 3650}])
def test_a_brief_campaign_vaccinates_its_share(options):
    run = ec.simulate(campaign("91.63*(10 <= t < 10.01)"), **{"t_final": 365, **options})
    assert run.mean["V"][-1] == pytest.approx(600, abs=0.25)
    assert not run.warnings


def test_scheduled_and_repeated_campaigns_do_too():
    schedule = ec.Schedule({"u": [(10, 91.63), (10.01, 0), (20, 3), (20.3, 0)]})
    run = ec.simulate(campaign("u", inputs=["u"]), schedule, t_final=365, dt=0.25)
    assert run.mean["S"][-1] == pytest.approx(400 * math.exp(-0.9), rel=1e-3)
    run = ec.simulate(campaign("50*(t % 30 < 0.004)"), t_final=359, dt=0.25)
    assert run.mean["S"][-1] == pytest.approx(1000 * math.exp(-12 * 0.2), rel=1e-3)


def test_a_pulse_leaves_the_brownian_path_alone():
    plant = campaign("k*(10 <= t < 10.01)", params={"k": 0})
    runs = [ec.simulate(plant.with_params(k=k), t_final=20, dt=0.5, paths=3) for k in (0, 91.63)]
    assert runs[0].states["x"] == pytest.approx(runs[1].states["x"], rel=1e-12)


@pytest.mark.parametrize("options", [{}, {"keep": 0, "times": [50]}])
def test_noise_that_goes_on_at_zero_is_warned_of(options):
    with pytest.warns(
        ec.EpictrlWarning, match="limits shape the result: noise empties b on 100%.*equations="
    ) as caught:
        run = ec.simulate(ec.Plant(["-> b: -0.5*b + 0.2*dW"]), x0=[0], t_final=50, paths=500, **options)
    lift = float(re.search(r"by about ([\d.]+\d)", str(caught[0].message))[1])
    assert lift == pytest.approx(run.mean["b"][-1], rel=0.2)


def test_either_advice_ends_the_warning():
    signed = ec.simulate(ec.Plant(equations={"b": "-0.5*b + 0.2*dW"}), x0=[0], t_final=50, paths=500)
    assert abs(signed.mean["b"][-1]) < 0.03
    fading = ec.simulate(ec.Plant(["-> b: -0.5*b + 0.2*sqrt(b)*dW"]), x0=[0.1], t_final=50, paths=500)
    assert not signed.warnings + fading.warnings


@pytest.mark.parametrize(
    ("flows", "demographic"),
    [
        (["S -> I: (0.1 + 0.1*dW)*S*I/1000", "I -> R: 0.3*I + 0.5"], False),
        (["S -> I: 0.1*S*I/1000 + sqrt(0.1*S*I/1000)*dW1", "I -> R: 0.3*I + sqrt(0.3*I)*dW2"], False),
        (["S -> E: (0.15 + 0.08*dW)*S*I/1000", "E -> I: 0.3*E", "I -> R: 0.3*I"], False),
        (["S -> I: (0.1 + 0.05*dW)*S*I/1000", "I -> R: 0.3*I"], True),
        (["S -> R: 50 + 2*dW", "I -> R: 0.3*I"], False),
    ],
)
def test_outbreaks_that_die_out_and_stocks_that_run_out_raise_no_alarm(flows, demographic):
    infected = ["E", "I"] if "E" in flows[0] else ["I"]
    plant = ec.Plant(flows, infected=infected, demographic_noise=demographic)
    start = dict.fromkeys(plant.states, 0) | {"S": 995, "I": 5}
    run = ec.simulate(plant, x0=start, t_final=100, paths=200)
    assert not run.warnings
    assert demographic or (run.metrics.limited > 0).mean() > 0.3


def advised_step(caught):
    return float(re.search(r"dt = ([\d.e-]+\d)(?: or less|, which)", str(caught[0].message))[1])


@pytest.mark.parametrize(("rate", "mean"), [("-30*x", 0), ("cos(2*pi*t)", 1)])
def test_the_advised_step_ends_the_warning(rate, mean):
    plant = ec.Plant(equations={"x": f"{rate} + 1e-9*dW"}, x0=[1])
    with pytest.warns(ec.EpictrlWarning, match="too long") as caught:
        ec.simulate(plant, t_final=5, dt=1)
    run = ec.simulate(plant, t_final=5, dt=advised_step(caught))
    assert not run.warnings
    assert run.mean["x"][-1] == pytest.approx(mean, abs=1e-6)


def test_a_default_step_that_is_too_long_gets_a_number(monkeypatch):
    monkeypatch.setattr("epictrl.simulation.step_size._MOST_STEPS", 1000)
    plant = ec.Plant(equations={"x": "-15*x + dW"}, x0=[1])
    with pytest.warns(ec.EpictrlWarning, match="too long") as caught:
        ec.simulate(plant, t_final=100)
    assert "Leave dt out" not in str(caught[0].message)
    run = ec.simulate(plant, t_final=100, dt=advised_step(caught), paths=200)
    assert np.mean(run.var["x"][10:]) == pytest.approx(1 / 30, rel=0.06)


def test_a_function_of_time_that_only_places_jumps_needs_no_short_step():
    plant = ec.Plant(equations={"x": "sin(2*pi*t) > 0"}, x0=[0])
    assert not ec.simulate(plant, t_final=100, dt=10, method="euler").warnings
