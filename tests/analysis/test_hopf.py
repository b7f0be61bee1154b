import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import cumulative_trapezoid, quad, solve_ivp

from epictrl import plants
from epictrl.analysis import AmplitudeEquation, equilibria, linearize, stationary, stochastic_hopf
from epictrl.errors import EpictrlWarning, InputError
from epictrl.model import Plant

SPIRAL = Plant(
    equations={"x": "0.1*x - y - x*z + 0.1*dW1", "y": "x + 0.1*y - y*z + 0.1*dW2", "z": "5*(x^2 + y^2 - z)"},
    x0=[0.3, 0, 0.1],
)


@pytest.mark.parametrize(
    ("mu3", "peak", "height"),
    [(0.1, 0.5774, 0.1413), (0.2, 0.7886, 0.0739), (0.3, 0.9380, 0.0566), (0.4, 1.0561, 0.0515)],
)
def test_table_1(mu3, peak, height):
    equation = AmplitudeEquation(-0.6, -0.2, mu3, 2, printed=True)
    assert equation.most_likely == approx(peak, abs=5e-5)
    assert equation.density(equation.most_likely, normalised=False) == approx(height, abs=5e-5)


@pytest.mark.parametrize("printed", [False, True])
@pytest.mark.parametrize(
    "mu",
    [(-0.6, -0.2, 0.1, 2), (-8, 0.8, 0.01, 0), (-8, 0.8, 0.01, 1e-12), (-1, 3, 0, 1), (0, -2, 0.3, 1), (0, -2, 0.3, 0)],
)
def test_the_density_solves_the_fokker_planck_equation(mu, printed):
    equation = AmplitudeEquation(*mu, printed=printed)
    r = equation.typical * np.linspace(0.3, 2, 4001)
    shape = np.exp(cumulative_trapezoid(2 * equation.drift(r) / equation.variance(r), r, initial=0))
    shape /= equation.variance(r)
    assert equation.density(r) / equation.density(r[0]) == approx(shape / shape[0], rel=1e-5)
    assert quad(equation.density, 0, np.inf)[0] == approx(1, abs=1e-6)
    assert equation.most_likely == approx(r[np.argmax(shape)], rel=1e-3)


@pytest.mark.parametrize(
    ("mu", "zero", "infinity"),
    [
        ((-1, 1, 0.1, 1), "entrance", "entrance"),
        ((1, -1, 0.1, 1), "entrance", "exit"),
        ((0, 0.4, 0.1, 1), "entrance", "repelling natural"),
        ((0, 0.5, 0.1, 1), "entrance", "strictly natural"),
        ((0, 0.6, 0.1, 1), "entrance", "attracting natural"),
        ((-1, 0.4, 0, 1), "attracting natural", "entrance"),
        ((-1, 0.6, 0, 1), "repelling natural", "entrance"),
    ],
)
def test_boundaries(mu, zero, infinity):
    equation = AmplitudeEquation(*mu)
    assert equation.boundaries == {"zero": zero, "infinity": infinity}
    if not equation.has_density:
        with pytest.raises(InputError, match="no stationary density"):
            equation.density(1)


def test_the_most_likely_amplitude_by_averaging_and_by_simulation():
    reduction = stochastic_hopf(SPIRAL)
    assert reduction.valid
    assert reduction.most_likely == approx(0.370, abs=5e-4)
    density = stationary(SPIRAL, t_final=150, burn_in=30, paths=1000, seed=1).density("sqrt(x^2 + y^2)")
    centres, top = (density.edges[1:] + density.edges[:-1]) / 2, density.values > 0.8 * density.values.max()
    curvature, slope, _ = np.polyfit(centres[top], density.values[top], 2)
    assert -slope / (2 * curvature) == approx(0.365, abs=0.008)


def test_a_limit_cycle_from_quadratic_terms_against_scipy():
    """The Brusselator, just past its Hopf point at b = 2."""
    plant = Plant(equations={"x": "1 - (b + 1)*x + x^2*y", "y": "b*x - x^2*y"}, params={"b": 2.01})
    reduction = stochastic_hopf(plant)

    def brusselator(_, z):
        return [1 - 3.01 * z[0] + z[0] ** 2 * z[1], 2.01 * z[0] - z[0] ** 2 * z[1]]

    times = np.linspace(600, 600 + 20 * math.pi, 2000)
    cycle = solve_ivp(brusselator, (0, times[-1]), [1.1, 2.0], "LSODA", times, rtol=1e-8, atol=1e-10).y
    assert reduction.most_likely == approx(math.sqrt(cycle.var(axis=1).sum()), rel=0.02)


def test_linear_noise_against_the_exact_second_moment():
    """E r² grows at the rate μ2/4 + μ4/8, and ln r at the rate μ2/8 - μ4/16."""
    plant = Plant(equations={"x": "-0.001*x - 2*y + (0.03*x + 0.05*y)*dW", "y": "x/2 - 0.001*y - 0.02*x*dW"})
    equation, linear = stochastic_hopf(plant).amplitude, linearize(plant, [0, 0])
    identity, noise = np.eye(2), linear.noise_A[0]
    moment_map = np.kron(linear.A, identity) + np.kron(identity, linear.A) + np.kron(noise, noise)
    assert equation.mu2 / 4 + equation.mu4 / 8 == approx(np.linalg.eigvals(moment_map).real.max(), abs=2e-6)
    scalar = Plant(equations={"x": "-0.001*x - y + 0.1*x*dW", "y": "x - 0.001*y + 0.1*y*dW"})
    equation = stochastic_hopf(scalar).amplitude
    assert equation.mu2 / 8 - equation.mu4 / 16 == approx(-0.001 - 0.005)


def test_noisy_cycles_of_a_closed_population_against_the_lyapunov_equation():
    from scipy.linalg import solve_continuous_lyapunov

    flows = ["S -> I: 2*S*I/1e9", "I -> R: I", "R -> S: R/500"]
    plant = Plant(flows, infected=["I"], x0=[1e9 - 1, 1, 0], demographic_noise=True)
    endemic = equilibria(plant)[1]
    linear, basis = linearize(plant, endemic), np.array([[1, 0], [0, 1], [-1, -1]])
    covariance = solve_continuous_lyapunov(linear.A[:2] @ basis, -linear.noise[:2] @ linear.noise[:2].T)
    reduction = stochastic_hopf(plant)
    # The Rayleigh law has the mean square 2 r*².
    assert 2 * reduction.most_likely**2 == approx(np.trace(basis @ covariance @ basis.T), rel=0.01)


def test_the_papers_own_values_are_too_far_from_a_hopf_point():
    with pytest.warns(EpictrlWarning, match="too far from a Hopf point"):
        assert not stochastic_hopf(plants.AlertSEIR()).valid


def test_a_slow_third_mode_is_a_doubt_only_if_it_acts_on_the_pair():
    equations = SPIRAL.to_dict()["equations"]
    assert stochastic_hopf(Plant(equations={**equations, "w": "x - w/1000"})).valid
    with pytest.warns(EpictrlWarning, match="Another mode"):
        stochastic_hopf(Plant(equations={**equations, "z": "(x^2 + y^2 - z)/50"}))


def test_what_cannot_be_reduced():
    with pytest.raises(InputError, match="nothing oscillates"):
        stochastic_hopf(plants.IsolationSIR())
    with pytest.raises(InputError, match="not an equilibrium"):
        stochastic_hopf(SPIRAL, at=[1, 1, 1])
