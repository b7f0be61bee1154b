import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epictrl as ec


def _sir(people=1.0, beta="0.5", most=0.5):
    return ec.Plant(
        [f"S -> I: {beta}*(1 - u)*S*I/N", "I -> R: 0.25*I"],
        params={"N": people},
        inputs={"u": (0, most)},
        infected=["I"],
        x0=[0.99 * people, 0.01 * people, 0],
    )


@pytest.fixture(scope="session")
def sir():
    """Makes the SIR plant on which u cuts transmission."""
    return _sir


@pytest.fixture(scope="session")
def treatment():
    """The plant of Figure 10 of Pitchaimani and Rajasekar (2018)."""
    return ec.plants.TreatmentSIR(Pi=0.001, mu=0.04, alpha=0.01, beta=0.9, r=0.5, x0={"S": 6, "I": 2, "R": 2})


@pytest.fixture(scope="session")
def vaccination(treatment):
    return ec.PontryaginSweep.design(treatment, cost="S + I + u^2/2", t_final=10, bounds={"u": (0, 0.9)})


@pytest.fixture(scope="session")
def lockdown():
    return ec.PontryaginSweep.design(_sir(), cost="incidence", t_final=100, budgets={"u": 10})


@pytest.fixture(scope="session")
def replay():
    """SciPy's solution of x' = rates(t, x, u) under a plan's input u, at the plan's nodes."""

    def integrate(plan, rates, start):
        rows = [np.array(start, float)]
        for span in zip(plan.time, plan.time[1:], strict=False):
            inside = np.nextafter(span, span[::-1])

            def along(t, x, inside=inside):
                t = np.clip(t, *inside)
                return rates(t, x, plan.inputs_at(t)["u"])

            rows.append(solve_ivp(along, span, rows[-1], rtol=1e-9, atol=1e-12).y[:, -1])
        return np.array(rows).T

    return integrate
