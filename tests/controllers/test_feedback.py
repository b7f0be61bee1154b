import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import epictrl as ec

ON_OFF = ec.Feedback({"u": "0.5*(I > 0.04)"}, when="(u == 0 and I > 0.05) or (u > 0 and I < 0.03)")


def test_two_thresholds_switch_where_scipy_says(lockdown_sir):
    expected, state = [0], [0.99, 0.01]
    for u, edge in [(0, 0.05), (0.5, 0.03), (0, 0.05)]:

        def crossing(_, y, edge=edge):
            return y[1] - edge

        def rates(_, y, u=u):
            return [-0.5 * (1 - u) * y[0] * y[1], 0.5 * (1 - u) * y[0] * y[1] - 0.25 * y[1]]

        crossing.terminal = True
        leg = solve_ivp(rates, (expected[-1], 100), state, "DOP853", events=crossing, rtol=1e-12, atol=1e-14)
        expected, state = [*expected, leg.t[-1]], leg.y[:, -1]
    run = ec.simulate(lockdown_sir, ON_OFF, t_final=100)
    assert run.trigger_times[0][:4] == pytest.approx(expected, abs=1e-7)
    assert set(run.inputs["u"][0]) == {0, 0.5}


def test_with_a_period_the_condition_is_looked_at_only_then(lockdown_sir):
    times = ec.simulate(lockdown_sir, ON_OFF.replace(period=7), t_final=100).trigger_times[0]
    weekly = ec.simulate(lockdown_sir, times=np.arange(5) * 7)
    assert times[1] == weekly.time[weekly.states["I"][0] > 0.05][0]
    assert len(times) > 2
    assert not (times % 7).any()


@pytest.mark.parametrize("method", ["adaptive", "euler"])
def test_dwell_spaces_the_updates(lockdown_sir, method):
    law = ec.Feedback({"u": "I"}, when="I > 0", dwell=0.3)
    run = ec.simulate(lockdown_sir, law, t_final=2, dt=0.1, method=method)
    assert run.trigger_times[0] == pytest.approx(np.arange(7) * 0.3)
    assert run.warnings == ()


@pytest.mark.parametrize("method", ["adaptive", "euler"])
def test_an_update_reads_the_time_of_its_instant(lockdown_sir, method):
    def run(law):
        return ec.simulate(lockdown_sir, law, t_final=150, method=method, dt=0.3)

    for period in (None, 0.1):
        assert run(ec.Feedback({"u": "I"}, period=period, when="t % 49 == 0")).trigger_times[0].tolist() == [
            0,
            49,
            98,
            147,
        ]
    assert run(ec.Feedback({"u": "0.5*(t <= 14)"}, period=7)).metrics.effort[0] == pytest.approx(10.5)
    assert run(ec.Feedback({"u": "0.5*(t <= 0.3)"}, period=0.1)).metrics.effort[0] == pytest.approx(0.2)


def test_held_is_the_value_at_the_last_update():
    plant = ec.Plant(equations={"x": "2*t + 0*u"}, inputs=["u"], x0=[1])
    run = ec.simulate(plant, ec.Feedback({"u": "u + k*(x - held(x))"}, {"k": 10}, period=1), times=[0, 1, 2, 3.5])
    assert run.inputs["u"][0] == pytest.approx([0, 10, 40, 90])


def test_a_lockdown_on_a_schedule(lockdown_sir):
    plan = ec.Schedule({"u": [(0, 0), (14.18, 0.5), (34.18, 0)]})
    metrics = ec.simulate(lockdown_sir, plan, t_final=100).metrics.loc[0]
    assert [metrics.cases, metrics.effort, metrics.energy] == pytest.approx([0.594903, 10, 5], abs=1e-6)
    assert ec.simulate(lockdown_sir, None, t_final=100).metrics.cases[0] == pytest.approx(0.790203, abs=1e-6)


def test_a_schedule_from_a_dict_a_series_or_arrays():
    times, values = np.array([0, 10]), np.array([0.1, 0.3])
    forms = [{0: 0.1, 10: 0.3}, pd.Series(values, times), zip(times, values, strict=True), list(np.c_[times, values])]
    assert {ec.Schedule({"u": form}) for form in forms} == {ec.Schedule({"u": [(0, 0.1), (10, 0.3)]})}


def test_a_function_written_for_one_path_is_told_of_the_arrays(lockdown_sir):
    rule = ec.PythonFeedback(lambda t, x: 0.5 if x["I"] > 0.05 else 0, period=7)
    with pytest.raises(ValueError, match=r"np\.where"):
        ec.simulate(lockdown_sir, rule, t_final=14, paths=2, uncertain={"I": stats.uniform(0, 0.1)})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ec.Schedule({"u": [(5, 1), (2, 0)]}), "must increase"),
        (lambda: ec.Schedule({"u": [1, 2]}), "pairs"),
        (lambda: ec.Schedule({"u": [(0, float("nan"))]}), "NaN"),
        (lambda: ec.Feedback({"u": "I"}, period=0), "period must be positive"),
        (lambda: ec.Feedback({"u": "I"}, dwell=1), "needs when="),
        (lambda: ec.Feedback({"u": abs}), "use PythonFeedback"),
        (lambda: ec.Feedback({"u": None}), "must be a number"),
        (lambda: ec.SampledFeedback({"I": 3}, period=1), "use Feedback"),
        (lambda: ON_OFF.certify(ec.plants.IsolationSIR), "Expected a Plant"),
        (lambda: ec.SampledFeedback(1, period=1).certify(ec.plants.IsolationSIR), "Expected a Plant"),
        (lambda: ec.RelativeTrigger(1, 0.5).certify(ec.plants.IsolationSIR), "Expected a Plant"),
        (lambda: ec.Feedback("k*I"), "must map names"),
        (lambda: ON_OFF.replace(perod=1), "Did you mean 'period'"),
    ],
)
def test_refusal(make, message):
    with pytest.raises(ec.InputError, match=message):
        make()
