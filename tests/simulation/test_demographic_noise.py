import math

import numpy as np
import pytest
from scipy import stats

import epictrl as ec


def counts(flows, x0, **options):
    return ec.Plant(flows, x0=x0, demographic_noise=True, **options)


@pytest.mark.parametrize("mean", [0.001, 0.3, 4, 9.9, 10.1, 300])
def test_one_step_of_a_constant_flow_is_poisson(mean):
    plant, paths = counts(["-> X: rate"], [0], params={"rate": mean}), 200_000
    arrivals = ec.simulate(plant, t_final=1, dt=1, paths=paths).metrics.final_X.to_numpy()
    assert (arrivals == np.round(arrivals)).all()
    edges = np.arange(arrivals.max() + 1)
    assert (
        np.abs(np.searchsorted(np.sort(arrivals), edges, "right") / paths - stats.poisson.cdf(edges, mean)).max()
        < 0.005
    )
    assert arrivals.mean() == pytest.approx(mean, abs=4 * math.sqrt(mean / paths))


@pytest.mark.filterwarnings("ignore:Demographic noise moves whole")
@pytest.mark.parametrize("start", [0.1, 1, 1000])
def test_the_death_process_has_its_mean_and_variance(start):
    run, alive = ec.simulate(counts(["I -> R: I"], [start, 0]), times=[1], paths=40_000), math.exp(-1)
    assert run.mean["I"][0] == pytest.approx(start * alive, rel=0.025)
    assert run.var["I"][0] == pytest.approx(start * min(start, 1) * alive * (1 - alive), rel=0.03)


def test_one_case_dies_out_with_the_chance_of_a_branching_process():
    plant = counts(["S -> E: 0.5*S*I/1000", "E -> I: E/3", "I -> R: 0.25*I"], [999, 0, 1, 0], infected=["E", "I"])
    cases = ec.simulate(plant, t_final=200, paths=2000).metrics.cases
    assert (cases < 100).mean() == pytest.approx(1 / 2, abs=0.04)
    assert cases.min() == 0
    assert cases[cases > 100].mean() == pytest.approx(796.8, rel=0.01)


def test_white_noise_adds_its_variance():
    run = ec.simulate(counts(["-> X: 30 + 2*dW"], [1000]), times=[1], paths=40_000)
    assert [run.mean["X"][0] - 1000, run.var["X"][0]] == pytest.approx([30, 34], rel=0.03)


def test_a_start_in_shares_is_warned_of():
    with pytest.warns(ec.EpictrlWarning, match="head counts"):
        ec.simulate(counts(["I -> R: I"], [0.99, 0.01]), t_final=1)
    for start in ([1, 0], [999, 0.1]):
        assert not ec.simulate(counts(["I -> R: I"], start), t_final=1).warnings
