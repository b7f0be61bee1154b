"""Seeded random plants and gains: no verdict may contradict the exact second-moment map, or the simulator."""

import warnings

import numpy as np
import pytest
import scipy.linalg

import epictrl as ec

from .oracle.linear import radius, second_moment_map


def test_random_linear_plants():
    random, verdicts = np.random.default_rng(6), set()
    names = [f"{kind}{i}{j}" for kind in "ag" for i in range(2) for j in range(2)]
    rows = {f"x{i}": f"(a{i}0 + g{i}0*dW)*x0 + (a{i}1 + g{i}1*dW)*x1" + " + u" * i for i in range(2)}
    for _ in range(7):
        a, g = random.normal(0, 1, (2, 2)).round(2), random.normal(0, 0.2, (2, 2)).round(2)
        b = np.array([[0.0], [1.0]])
        gain = (-b.T @ scipy.linalg.solve_continuous_are(a, b, np.eye(2), np.eye(1)) * random.uniform(0.5, 2)).round(2)
        plant = ec.Plant(equations=rows, params=dict(zip(names, [*a.flat, *g.flat], strict=True)), inputs=["u"])
        period = round(random.uniform(0.05, 0.9), 2)
        cert = ec.SampledFeedback(gain, period).certify(plant)
        verdicts.add(cert.status)
        growth = radius(second_moment_map(a, b @ gain, g, period))
        assert (cert.status == "refuted") == (growth > 1)
        if cert.status == "certified":
            assert growth <= np.exp(-2 * cert.values["decay_rate"] * period)
        if "tau_star" in cert.values:
            for gaps in [[1.0], *random.uniform(0, 1, (30, 3))]:
                maps = [second_moment_map(a, b @ gain, g, gap * cert.values["tau_star"]) for gap in gaps]
                assert radius(np.linalg.multi_dot([np.eye(4), *maps])) < 1
    assert {"certified", "refuted"} <= verdicts


@pytest.mark.parametrize(("sigma", "count"), [(0, 25), (0.25, 6)])
def test_random_seir_plants(seir, sigma, count):
    random, certified = np.random.default_rng(7), 0
    for _ in range(count):
        beta, onset, gamma, on_i, period = random.uniform([0.2, 0.2, 0.05, 0.1, 0.1], [0.9, 1, 0.4, 1.2, 1.5]).round(2)
        on_e = round(random.uniform(0.01, 0.3), 2)
        plant = seir.with_params(beta=beta, onset=onset, gamma=gamma, sigma=sigma)
        controller = ec.SampledFeedback([[0, on_e, on_i, 0]], period)
        cert = controller.certify(plant, tau_star=False, unaided=True)
        a, f = np.array([[-onset, beta], [onset, -gamma]]), np.array([[0, 0], [-on_e, -on_i]])
        growth = radius(second_moment_map(a, f, np.array([[0, sigma], [0, 0]]), period))
        if cert.status == "refuted":
            assert growth > 1
        elif cert.status == "certified":
            certified += 1
            assert growth < 1 and cert.stress_test(t_final=10, paths=200).passed
            # With all infectious and nobody susceptible, a held removal empties I. A region leaves that start out.
            corners = [[0, 1, 0, 0], [0.9, 0.1, 0, 0], *([[0, 0, 1, 0]] if cert.scope == "global" else [])]
            assert cert.covers_start
            for start in [] if sigma else [None, *corners]:
                with warnings.catch_warnings():
                    warnings.simplefilter("error")
                    assert ec.simulate(plant, controller, start, 10).metrics["limited"][0] == 0
    assert certified >= count // 4
