"""What the user states wins over a fit's draws, and no two options set one value without a word."""

import pickle

import numpy as np
import pandas as pd
import pytest

import epictrl as ec

pytestmark = pytest.mark.filterwarnings("error::epictrl.errors.EpictrlWarning")

DECAY = ec.Plant(["I -> R: k*I + u"], params={"k": 1}, inputs=["u"], infected=["I"], x0=[500, 500]).with_params(k=0.5)
COUNTS = pd.DataFrame({"ill": np.random.default_rng(0).poisson(800 * np.exp(-0.2 * np.arange(12)))})
RUN = {"t_final": 2, "paths": 6}
NONE = {"none": None}


@pytest.fixture(scope="module")
def fit():
    return ec.fit(DECAY, COUNTS, {"I": "ill"}, ["k", "I"], x0={"R": "1000 - I"}, likelihood="poisson", starts=1)


@pytest.fixture(scope="module")
def draws(fit):
    return ec.simulate(fit.plant, uncertain=fit, **RUN).draws


def runs(plant, **options):
    """The same run, made directly and by a study."""
    yield ec.simulate(plant, **RUN, **options)
    yield ec.compare(plant, NONE, **RUN, **options).runs["none"]


@pytest.mark.parametrize("start", [{"I": 100, "R": 900}, DECAY.x0])
def test_a_given_start_wins_and_the_rest_is_drawn_as_before(fit, draws, start):
    for run in (*runs(fit.plant, x0=start, uncertain=fit), *runs(fit.plant.with_start(start), uncertain=fit)):
        assert set(run.draws) == {"k"}
        np.testing.assert_allclose(run.metrics.final_I, start["I"] * np.exp(-2 * draws["k"]), rtol=1e-6)


@pytest.mark.parametrize("k", [0.01, 0.5], ids=["far", "the first guess"])
def test_a_given_parameter_wins(fit, draws, k):
    for run in runs(pickle.loads(pickle.dumps(fit.plant.with_params(k=k))), uncertain=fit):
        np.testing.assert_allclose(run.metrics.final_I, draws["I"] * np.exp(-2 * k), rtol=1e-6)


def test_values_that_were_not_stated_since_the_fit_are_drawn(fit, draws):
    another = ec.Plant(["I -> R: k*I"], params={"k": 3}, infected=["I"], x0=[1, 0])
    for plant in (DECAY, another, another.with_params(k=fit.params["k"]).with_start(fit.x0)):
        for run in runs(plant, uncertain=fit):
            np.testing.assert_allclose(run.metrics.final_I, draws["I"] * np.exp(-2 * draws["k"]), rtol=1e-6)


@pytest.mark.parametrize("key", ["plant.k", "plant.params.k"])
def test_a_swept_parameter_wins(fit, draws, key):
    values = np.array([0.01, fit.params["k"], 0.9])
    table = ec.sweep(fit.plant, NONE, {key: values}, uncertain=fit, **RUN).table
    np.testing.assert_allclose(table.final_I, draws["I"].mean() * np.exp(-2 * values), rtol=1e-6)


def test_a_swept_start_wins_whole(fit, draws):
    table = ec.sweep(fit.plant, NONE, {"simulation.x0.I": [1, 2]}, uncertain=fit, **RUN).table
    np.testing.assert_allclose(table.final_I, np.exp(-2 * draws["k"]).mean() * np.array([1, 2]), rtol=1e-6)
    np.testing.assert_allclose(table.final_I + table.final_R, fit.x0["R"] + np.array([1, 2]))


@pytest.mark.parametrize("source", ["fit", "fit.box"])
def test_in_a_study_file(tmp_path, source):
    COUNTS.to_csv(tmp_path / "ill.csv", index_label="day")
    (tmp_path / "study.toml").write_text(f"""
        plant = {{ flows = ["I -> R: k*I"], params = {{ k = 0.5 }}, infected = ["I"], x0 = [500, 0] }}
        fit = {{ data = "ill.csv", observe = {{ I = "ill" }}, estimate = ["k", "I"], starts = 1 }}
        simulation = {{ t_final = 2, paths = 4, uncertain = "{source}" }}
        controllers.none = {{}}
        sweep."plant.k" = [0.01, 0.9]
    """)
    table = ec.load_study(tmp_path / "study.toml").with_simulation(x0=[10, 0]).run().table
    np.testing.assert_allclose(table.final_I, 10 * np.exp([-0.02, -1.8]), rtol=1e-6)


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"plant.k": [1, 2], "plant.params.k": [3]}, "would undo the sweep of 'plant.k'. Keep one"),
        ({"simulation.x0.I": [1, 2], "simulation.x0": [[3, 4]]}, "would undo.*Put it first"),
    ],
)
def test_a_sweep_that_another_would_undo_is_refused(over, message):
    with pytest.raises(ec.InputError, match=message):
        ec.sweep(DECAY, NONE, over, **RUN)


@pytest.mark.parametrize(
    ("key", "name", "final"), [("plant.k", "k", 500 * np.exp([-2, -4])), ("simulation.x0.I", "I", [1, 2] / np.exp(1))]
)
def test_a_sweep_wins_over_a_distribution_and_says_so(key, name, final):
    with pytest.warns(ec.EpictrlWarning, match=f"what uncertain says of {name} is not used"):
        table = ec.sweep(DECAY, NONE, {key: [1, 2]}, uncertain={name: (0, 3), "R": (0, 1)}, **RUN).table
    np.testing.assert_allclose(table.final_I, final, rtol=1e-6)
    assert (table.final_R_low < table.final_R_high).all()


def test_a_value_that_only_the_controller_sees_is_warned_of():
    with pytest.warns(ec.EpictrlWarning, match="k is set to 9, but uncertain draws it between 0 and 3"):
        ec.simulate(DECAY.with_params(k=9), uncertain={"k": (0, 3)}, **RUN)


def test_a_flag_that_the_sweep_would_undo_is_refused(write_study, command, tmp_path):
    done = command("run", write_study('[sweep]\n"simulation.seed" = [1, 2]\n'), "--seed", 5, "--out", tmp_path / "out")
    assert done.status == 2
    assert '"simulation.seed" is swept' in done.err
