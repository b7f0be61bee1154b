import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import epictrl as ec


@pytest.fixture(scope="module")
def run(sir):
    return ec.simulate(sir, ec.RelativeTrigger(2, 0.3), t_final=3, paths=30)


@pytest.fixture(autouse=True)
def close_figures():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def test_a_run_draws_states_with_bands_inputs_and_updates(run):
    states, inputs, updates = run.plot()
    assert [line.get_label() for line in states.lines] == ["S", "I", "R"]
    np.testing.assert_array_equal(states.lines[1].get_ydata(), run.mean["I"])
    np.testing.assert_array_equal(inputs.lines[0].get_ydata(), run.mean["u"])
    band = states.collections[1].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(np.quantile(run.states["I"], 0.95, axis=0).max())
    assert list(updates.lines[0].get_xdata()[::3]) == list(run.trigger_times[0])


def test_a_run_draws_on_the_axes_that_it_is_given(run):
    ax = Figure().subplots()
    assert run.plot(ax, states=["I"], log=True) == [ax]
    assert (len(ax.lines), ax.get_yscale(), pyplot.get_fignums()) == (1, "log", [])


def test_an_unknown_state_gets_the_nearest(run):
    with pytest.raises(ec.InputError, match="Did you mean 'I'"):
        run.plot(states=["i"])


def test_a_run_without_control_or_kept_paths_has_one_panel(sir):
    assert len(ec.simulate(sir, t_final=1, paths=5, keep=0).plot()) == 1


def test_every_strategy_is_in_the_legend_as_written(sir):
    results = ec.compare(sir, {"_hidden": None, "$5 or $6": ec.SampledFeedback(2, 1)}, t_final=1, certify=False)
    infected, _ = results.plot()
    assert [text.get_text().strip() for text in infected.get_legend().get_texts()] == ["_hidden", r"\$5 or \$6"]


def test_small_states_get_a_panel_of_their_own():
    plant = ec.Plant(["S -> I: 0.3*S*I/1e7", "I -> S: 0.299*I"], infected=["I"], x0=[1e7, 100])
    large, small = ec.simulate(plant, t_final=10).plot()
    assert [[line.get_label() for line in ax.lines] for ax in (large, small)] == [["S"], ["I"]]
    assert large.yaxis.get_major_formatter()(2e6) == "2M"


def test_a_small_input_gets_a_panel_of_its_own():
    plant = ec.Plant(equations={"x": "u + v + w"}, inputs=["u", "v", "w"], x0=[1])
    _, large, small = ec.simulate(plant, ec.Feedback({"u": 1, "v": 0.002}), t_final=1).plot()
    assert [[line.get_label() for line in ax.lines] for ax in (large, small)] == [["u", "w"], ["v"]]


def test_a_state_in_the_place_of_the_axes(run):
    with pytest.raises(ec.InputError, match="states="):
        run.plot("I")
