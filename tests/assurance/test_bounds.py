"""The bounds and the stopping rule, against exact recursions on Bernoulli draws."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

from epictrl.assurance.bounds import Tally, count_until_decided, fewest_paths, lower_bound, upper_bound


@pytest.mark.parametrize(("broken", "paths"), [(0, 1), (0, 127), (3, 40), (500, 20_000), (0, 10**7), (39, 40)])
def test_the_upper_bound_solves_its_equation_and_is_wider_than_for_a_fixed_number(broken, paths):
    p = upper_bound(broken, paths, 0.99)

    def ratio(s):
        return math.exp(broken * math.log(s) + (paths - broken) * (math.log1p(-p * s) - math.log1p(-p)))

    assert integrate.quad(ratio, 0, 1, points=[broken / paths / p])[0] == pytest.approx(100, rel=1e-5)
    assert p > stats.beta.ppf(0.99, broken + 1, paths - broken)


def test_the_ends():
    assert (lower_bound(0, 50, 0.99), upper_bound(50, 50, 0.99)) == (0, 1)
    fewest = fewest_paths(0.05, 0.99)
    assert [Tally(0, n).status(0.05, 0.99) for n in (fewest - 1, fewest)] == ["undecided", "passed"]


@pytest.mark.parametrize(("p", "confidence"), [(0.05, 0.9), (0.3, 0.99), (0.8, 0.8)])
@pytest.mark.parametrize("wrong", ["passed", "failed"])
def test_looking_after_every_path_is_wrong_no_more_often_than_allowed(p, confidence, wrong):
    """The hardest case: the chance is the risk itself, and one stops as soon as the answer is the wrong one."""
    alive, edge = np.array([1.0]), 0
    for paths in range(1, 601):
        alive = np.convolve(alive, [1 - p, p])
        # `edge` counts the outcomes, from the most extreme one, that give the wrong answer.
        while Tally(edge if wrong == "passed" else paths - edge, paths).status(p, confidence) == wrong:
            edge += 1
        alive[slice(edge) if wrong == "passed" else slice(len(alive) - edge, None)] = 0
    assert 0.1 * (1 - confidence) < 1 - alive.sum() <= 1 - confidence


@pytest.mark.parametrize(("p", "status", "most"), [(0, "passed", 126), (1, "failed", 8), (0.05, "undecided", 3000)])
def test_it_stops_early_or_at_the_cap(p, status, most):
    tally = count_until_decided(lambda _, size: round(p * size), 0.05, 0.99, first=8, most=3000)
    assert (tally.status(0.05, 0.99), tally.paths) == (status, most)
