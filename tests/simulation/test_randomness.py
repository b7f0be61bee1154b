import ctypes
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import stats

import epictrl as ec
from epictrl.native.cache import address_of
from epictrl.native.compiler import function_code
from epictrl.native.values import DOUBLE, INTEGER
from epictrl.simulation.normals import philox
from epictrl.simulation.randomness import normals


def compiled_philox(counter, key):
    def body(emitter, x, p, out):
        words = [emitter.load(x, k).reinterpreted(INTEGER) for k in range(4)]
        for k, word in enumerate(philox(words, emitter.load(p, 0).reinterpreted(INTEGER))):
            emitter.store(out, k, word.reinterpreted(DOUBLE))

    address = address_of("epictrl.simulation.normals", "philox alone", lambda: function_code(body))
    arrays = [np.array(values, np.uint64) for values in (counter, [key[0] | key[1] << 32], [0] * 2)]
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(address)(*(array.ctypes.data for array in arrays))
    return [word for pair in arrays[2].tolist() for word in divmod(pair, 2**32)]


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_the_known_answers_of_random123(counter, key, expected):
    assert compiled_philox(counter, key) == expected


def test_normals_are_box_muller_of_philox():
    for path in range(200):
        high, low, *_ = compiled_philox([5, 0, 0, path], [9, 0])
        bits = high << 32 | low
        radius = np.sqrt(-2 * np.log(((bits >> 24) + 0.5) / 2**40))
        angle = ((bits & (2**22 - 1)) + 0.5) / 2**22 * np.pi / 2
        expected = radius * np.array(
            [np.cos(angle) * (-1) ** (bits >> 22 & 1), np.sin(angle) * (-1) ** (bits >> 23 & 1)]
        )
        assert [normals(9, 200, index, 0)[path] for index in (20, 21)] == pytest.approx(expected, abs=2e-9)


def test_normals_have_the_right_distribution_tails_included():
    z = np.array([normals(1, 2_000_000, index, 0) for index in range(8)])
    assert stats.kstest(z[:, :50_000].ravel(), "norm").pvalue > 0.01
    for edge in (1, 2, 3, 4, 4.5, 5):
        for side in (z > edge, z < -edge):
            assert stats.binomtest(int(side.sum()), z.size, stats.norm.sf(edge)).pvalue > 0.001
    for sample in (z[:, :500_000], z[:, :500_000] ** 2):
        correlations = np.corrcoef([*sample[:, 1:], sample[0, :-1]]) - np.eye(9)
        assert np.abs(correlations).max() < 4.5 / np.sqrt(500_000)


def third_path(paths, threads=None, seed=7):
    law = ec.RelativeTrigger(gain=2, threshold=0.5)
    run = ec.simulate(ec.plants.IsolationSIR(), law, t_final=5, paths=paths, threads=threads, seed=seed)
    return [run.states["I"][3].tolist(), run.trigger_times[3].tolist(), run.metrics.fillna(-1).loc[3].tolist()]


def test_a_path_depends_on_the_seed_alone():
    assert third_path(10, 1) == third_path(100, 2) == third_path(1000, 2)
    assert third_path(10) != third_path(10, seed=8)
    assert third_path(10) != third_path(10, seed=2**64 - 1)


def test_threads_and_worker_processes_get_the_same_numbers():
    expected = third_path(300)
    with ThreadPoolExecutor(4) as threads, ProcessPoolExecutor(1, get_context("spawn")) as processes:
        assert list(threads.map(third_path, [300] * 8)) == [expected] * 8
        run = processes.submit(ec.simulate, ec.plants.IsolationSIR(), ec.RelativeTrigger(2, 0.5), None, 5, 300, 7)
        assert run.result().trigger_times[3].tolist() == expected[1]


def test_laws_that_cut_steps_differently_share_one_brownian_path():
    plant = ec.Plant(equations={"w": "dW + 0*u"}, inputs=["u"], x0=[0])
    options = {"t_final": 5, "paths": 20_000, "dt": 0.5}
    free = ec.simulate(plant, None, **options)
    for period in (0.037, 0.7):
        cut = ec.simulate(plant, ec.Feedback({"u": "w"}, period=period), **options)
        assert cut.states["w"] == pytest.approx(free.states["w"], abs=1e-12)
    times = np.array([0.1, 0.2, 0.45, 0.6, 5])
    steps = np.diff(ec.simulate(plant, times=times, keep=20_000, **options).states["w"], prepend=0)
    assert np.cov((steps / np.sqrt(np.diff(times, prepend=0))).T) == pytest.approx(np.eye(5), abs=0.04)
