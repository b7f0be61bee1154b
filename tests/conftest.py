import os

import pytest
from hypothesis import HealthCheck, settings

import epictrl as ec

os.environ.setdefault("MPLBACKEND", "Agg")
# The matrices are small, and the test workers already use every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def lockdown_sir():
    """A closed SIR plant in fractions, where u cuts contacts by up to a half."""
    return ec.Plant(
        ["S -> I: 0.5*(1 - u)*S*I", "I -> R: 0.25*I"],
        inputs={"u": (0, 0.5)},
        infected=["I"],
        x0={"S": 0.99, "I": 0.01, "R": 0},
    )
