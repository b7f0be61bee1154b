"""Situations in which other simulators have given wrong answers."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epictrl as ec
from epictrl.plants import TreatmentSIR

METHODS = ["adaptive", "heun", "euler"]


def total(run):
    return sum(run.states.values())


def test_names_are_never_a_librarys():
    plant = ec.Plant(
        ["S -> E: lambda*S", "E -> I: 0*beta*E^2", "I -> N: gamma*β*I"],
        params={"lambda": 0.5, "beta": 1, "gamma": 2, "β": 0.5},
    )
    final = ec.simulate(plant, x0=[1, 0, 1, 0], t_final=2).metrics.loc[0]
    assert [final.final_S, final.final_I] == pytest.approx([math.exp(-1), math.exp(-2)], rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_flow_stops_when_its_source_is_empty(method):
    run = ec.simulate(ec.Plant(["S -> V: 1000"]), x0=[1e5, 0], t_final=365, method=method)
    assert run.states["S"][0] == pytest.approx(np.maximum(1e5 - 1000 * run.time, 0), abs=1e-6)
    assert run.states["S"][0, -1] == 0
    assert run.states["V"][0, -1] == pytest.approx(1e5, rel=1e-12)
    assert run.metrics.limited[0] > 0


@pytest.mark.parametrize("method", METHODS)
def test_an_empty_chain_passes_on_what_it_receives(method):
    plant = ec.Plant(["-> A: 1", "A -> B: 5", "B -> C: 6", "B -> D: 2"])
    final = ec.simulate(plant, x0=[0, 0, 0, 0], t_final=8, method=method).metrics.loc[0]
    assert [final.final_A, final.final_B, final.final_C, final.final_D] == pytest.approx([0, 0, 6, 2], abs=1e-9)


def test_a_compartment_refills_when_its_inflow_overtakes():
    run = ec.simulate(ec.Plant(["-> A: t", "A -> B: 2"]), x0=[1, 0], t_final=5)
    assert run.metrics.final_A[0] == pytest.approx(4.5, abs=1e-7)


@pytest.mark.parametrize("method", [None, "heun", "euler"])
def test_a_step_that_is_too_long_is_safe_and_flagged(method):
    plant = ec.Plant(["S -> I: 4*S*I"], infected=["I"])
    with pytest.warns(ec.EpictrlWarning, match="too long"):
        run = ec.simulate(plant, x0=[0.5, 0.5], t_final=1, dt=1, method=method)
    assert run.states["S"].min() >= 0
    assert total(run) == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_fractional_powers_reach_zero_without_nan(method):
    plant = ec.Plant(["S -> I: 0.001 * S^0.9 * I^0.7", "I -> R: 0.001*I"])
    run = ec.simulate(plant, x0=[99, 1, 0], t_final=1000, method=method)
    assert total(run) == pytest.approx(100, rel=1e-10)
    assert 0 <= run.states["S"][0, -1] < 1e-12


@pytest.mark.parametrize(
    "rate",
    ["2*(50 <= t < 51)", "if(t >= 50 and t < 51, 2, 0)", "2*(step(t - 50) - step(t - 51))", "2*(floor(t) == 50)"],
)
def test_a_short_pulse_is_never_stepped_over(rate):
    run = ec.simulate(ec.Plant([f"S -> V: {rate}*S"]), x0=[1, 0], t_final=100, times=[100])
    assert run.metrics.final_V[0] == pytest.approx(1 - math.exp(-2), abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("rate", "area"),
    [
        ("50.0001 <= t < 50.0002", 1e-4),
        ("abs(t - 50.0021) < 1e-4", 2e-4),
        ("mod(t, 7) < 1e-3", 15e-3),
        ("(t - 50.0021)^2 < 1e-8", 2e-4),
    ],
)
def test_switches_fall_on_their_times_whatever_the_step(method, rate, area):
    run = ec.simulate(ec.Plant(equations={"x": rate}), x0=[0], t_final=100, dt=30, method=method, times=[100])
    assert run.metrics.final_x[0] == pytest.approx(area, rel=1e-7)


@pytest.mark.parametrize("method", ["adaptive", "heun"])
def test_a_smooth_short_pulse_sets_the_step(method):
    plant = ec.Plant(equations={"x": "exp(-((t - 50.1)/0.02)^2)"})
    run = ec.simulate(plant, x0=[0], t_final=100, method=method, times=[100])
    assert run.metrics.final_x[0] == pytest.approx(0.02 * math.sqrt(math.pi), rel=1e-7)


def test_a_scheduled_pulse_is_never_stepped_over():
    plant = ec.Plant(["S -> V: u*S"], inputs=["u"])
    run = ec.simulate(plant, ec.Schedule({"u": [(50, 2), (51, 0)]}), x0=[1, 0], t_final=100, times=[100])
    assert run.metrics.final_V[0] == pytest.approx(0.864665, abs=1e-6)
    assert run.trigger_times[0].tolist() == [0, 50, 51]


@pytest.mark.parametrize("when", ["(I - 0.158)*(held(I) - 0.158) < 0", "(I > 0.158) != (held(I) > 0.158)"])
def test_both_crossings_near_a_peak_are_found(lockdown_sir, when):
    run = ec.simulate(lockdown_sir, ec.Feedback({"u": "0"}, when=when), t_final=100, times=[100])
    assert run.trigger_times[0] == pytest.approx([0, 16.9819, 18.0559], abs=5e-5)


def test_crossings_inside_one_step_are_found():
    plant = ec.Plant(equations={"x": "1 - t + 0*u"}, inputs=["u"])
    watch = ec.Feedback({"u": "0"}, when="(x > 0.5 - 5e-9) != (held(x) > 0.5 - 5e-9)")
    run = ec.simulate(plant, watch, x0=[0], t_final=77, times=[77])
    assert run.trigger_times[0] == pytest.approx([0, 1 - 1e-4, 1 + 1e-4], abs=1e-9)


@pytest.mark.parametrize("size", [1, 6e7])
def test_one_case_in_sixty_million(size):
    plant = ec.Plant(["S -> I: 0.5*S*I/N", "I -> R: 0.25*I"], params={"N": size}, infected=["I"])
    start = size / 6e7
    run = ec.simulate(plant, x0=[size - start, start, 0], t_final=200)
    assert run.metrics.peak_time[0] == pytest.approx(71.09, abs=0.005)
    assert run.metrics.peak[0] / size == pytest.approx(0.5 - 0.5 * math.log(2 * (1 - 1 / 6e7)), rel=1e-8)


def test_demographic_noise_from_a_fraction_of_a_case():
    plant = ec.Plant(["S -> I: 0.5*S*I/999", "I -> R: 0.25*I"], infected=["I"], demographic_noise=True)
    run = ec.simulate(plant, x0=[999, 0.1, 0], t_final=100, paths=300, keep=300)
    assert min(each.min() for each in run.states.values()) >= 0
    assert total(run) == pytest.approx(999.1, rel=1e-12)
    assert run.metrics.final_R.max() > 500
    assert run.metrics.extinction_time.notna().mean() > 0.8


@pytest.mark.parametrize("sigma", [0, 0.01])
def test_stiff_rates_work_at_the_default_step(sigma):
    plant = ec.Plant(["A -> B: 0.013*A", "B -> C: 52*B", "A ->: sigma*dW*A"], params={"sigma": sigma})
    run = ec.simulate(plant, x0=[1, 0, 0], t_final=200, paths=200)
    assert run.mean["B"][-1] / run.mean["A"][-1] == pytest.approx(0.013 / (52 - 0.013), rel=1e-3 if sigma else 1e-8)
    assert run.mean["A"][-1] == pytest.approx(math.exp(-2.6), rel=0.04 if sigma else 1e-8)
    assert run.warnings == ()


@pytest.mark.parametrize(("method", "margin"), [("adaptive", 1e-5), ("heun", 0.02)])
def test_a_blow_up_is_reported_with_its_time(method, margin):
    with pytest.raises(ec.SimulationError, match="Path 0 blew up") as caught:
        ec.simulate(ec.Plant(equations={"x": "x^2"}), x0=[1], t_final=3, method=method, dt=0.001)
    assert float(str(caught.value).split("t = ")[1].split(":")[0]) == pytest.approx(1, abs=margin)


def test_ever_faster_events_end_with_a_warning():
    plant = ec.Plant(equations={"x": "u"}, inputs=["u"])
    halving = ec.Feedback({"u": "-sign(x)"}, when="abs(x - held(x)) >= 0.5*abs(held(x))")
    with pytest.warns(ec.EpictrlWarning, match="cannot be trusted"):
        run = ec.simulate(plant, halving, x0=[1], t_final=2)
    assert run.trigger_times[0][:4] == pytest.approx([0, 0.5, 0.75, 0.875])
    assert len(run.trigger_times[0]) == run.metrics.updates[0]
    assert abs(run.metrics.final_x[0]) < 1e-5


def test_chattering_ends_with_a_warning():
    plant = ec.Plant(equations={"x": "u"}, inputs=["u"])
    with pytest.warns(ec.EpictrlWarning, match="switches back and forth"):
        run = ec.simulate(plant, ec.Feedback({"u": "0.3 - sign(x)"}), x0=[0.7], t_final=1.05)
    assert abs(run.metrics.final_x[0]) < 1e-6


def test_the_stiff_figure_of_pitchaimani_and_rajasekar():
    def rates(_, x):
        s, i, r = x
        return [13 - 0.013 * s - 0.03 * s * i, 0.03 * s * i - 52.053 * i, 52.04 * i - 0.013 * r]

    exact = solve_ivp(rates, (0, 500), [0.6, 0.2, 0.2], "Radau", rtol=1e-10, atol=1e-13).y[:, -1]
    values = {"Pi": 13, "alpha": 52, "beta": 0.03, "mu": 0.013, "r": 0.04}
    for plant, margin in [(TreatmentSIR(F1="0", F2="0", **values), 1e-6), (TreatmentSIR(**values), 1e-3)]:
        run = ec.simulate(plant, x0=[0.6, 0.2, 0.2], t_final=500, paths=8)
        assert [run.mean[name][-1] for name in "SIR"] == pytest.approx(exact, rel=margin, abs=1e-12)
        assert run.warnings == ()
