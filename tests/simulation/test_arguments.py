import signal
import subprocess
import sys

import numpy as np
import pytest

import epictrl as ec

PLANT = ec.plants.IsolationSIR()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t_final": None}, "t_final is missing"),
        ({"t_final": -1}, "t_final must be positive"),
        ({"dt": float("nan")}, "dt is NaN"),
        ({"dt": 1e-300}, "past the limit"),
        ({"paths": 0}, "paths must be a whole number"),
        ({"paths": 10**12}, "past the limit"),
        ({"paths": 10**6, "keep": 10**6}, "GiB"),
        ({"progress": True}, "must be a function"),
        ({"x0": [[1, 2], 3, 4]}, "must be a number"),
        ({"uncertain": {"beta": np.array([])}}, "one value for each"),
        ({"seed": -1}, "seed"),
        ({"method": "milstien"}, "Did you mean 'milstein'"),
        ({"method": "adaptive"}, "without noise"),
        ({"times": [2, 1]}, "increasing"),
        ({"times": [11]}, "past t_final"),
        ({"x0": {"S": 1, "I": 1, "r": 0}}, "Did you mean 'R'"),
        ({"x0": [1, float("nan"), 0]}, "I in x0 is NaN"),
        ({"integrals": {"peak": "I"}}, "already"),
        ({"uncertain": {"bta": (0, 1)}}, "Did you mean 'beta'"),
        ({"uncertain": {"beta": "wide"}}, "SciPy distribution"),
        ({"observation": ec.Observation(states=["J"])}, "Unknown state 'J'"),
        ({"controller": "none"}, "must be None or a controller"),
        ({"controller": ec.SampledFeedback(gain=1, period=1e-300)}, "Lengthen period"),
        ({"controller": ec.SampledFeedback(gain=[[1, 2]], period=1)}, "1 by 3 matrix"),
        ({"controller": ec.Feedback({"v": "I"})}, "Unknown input 'v'"),
        ({"controller": ec.Feedback({"u": "held(I)"})}, "period= or when="),
    ],
)
def test_refusal(options, message):
    with pytest.raises(ec.InputError, match=message):
        ec.simulate(PLANT, **{"t_final": 10, **options})


@pytest.mark.parametrize("sigma", [0, 0.15])
@pytest.mark.parametrize(("paths", "keep", "kept"), [(1, None, 1), (5, 0, 0), (5, 9, 5), (130, None, 100)])
@pytest.mark.parametrize("times", [[1], [0, 0.3, 0.3, 0.1 + 0.2, 0.77]])
def test_shapes_do_not_depend_on_the_data(sigma, paths, keep, kept, times):
    law = ec.RelativeTrigger(gain=2, threshold=0.5)
    run = ec.simulate(PLANT.with_params(sigma=sigma), law, t_final=1, paths=paths, keep=keep, times=times)
    assert run.time.tolist() == times
    assert run.states["I"].shape == run.inputs["u"].shape == (kept, len(times))
    assert run.mean["I"].shape == run.var["I"].shape == (len(times),)
    assert (len(run.metrics), len(run.trigger_times)) == (paths, kept)
    if kept == paths:
        assert run.mean["I"] == pytest.approx(run.states["I"].mean(axis=0))


def test_a_long_run_is_the_same_across_its_stretches():
    plant = ec.Plant(equations={"w": "dW", "x": "u"}, inputs=["u"], x0=[0, 0])
    run = ec.simulate(plant, ec.Feedback({"u": "t"}, period=0.0037), t_final=37, dt=0.001, paths=3)
    assert run.states["w"] == pytest.approx(ec.simulate(plant, t_final=37, dt=0.001, paths=3).states["w"], abs=1e-10)
    assert run.metrics.final_x.to_numpy() == pytest.approx(0.0037**2 * np.arange(10_000).sum(), rel=1e-11)


def test_ctrl_c_stops_a_run_that_would_take_hours():
    script = (
        "import epictrl as ec\n"
        "ec.simulate(ec.plants.IsolationSIR(), t_final=1e4, dt=1e-3, paths=10**5, progress=lambda _: print(flush=True))"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        try:
            child.stdout.readline()
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=120)[1]
        finally:
            child.kill()


def test_a_gain_of_the_wrong_sign_is_warned_of(lockdown_sir):
    with pytest.warns(ec.EpictrlWarning, match="held u at 0"):
        ec.simulate(lockdown_sir, ec.SampledFeedback(-3, 7), t_final=50)
    for idle in (None, ec.SampledFeedback(0, 7), ec.Feedback({"u": "0.5*(I > 0.9)"})):
        assert not ec.simulate(lockdown_sir, idle, t_final=50).warnings
