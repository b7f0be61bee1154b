"""The sweep beside CasADi with IPOPT and python-control's `optimal`, at equal accuracy.

CasADi gets Radau collocation with a control at each point, in SX, on the coarsest mesh whose cost is as close to the
true one as the sweep's tolerance demands. It is timed whole, as the sweep is, and with its solver already built.
python-control runs its default method on 30 nodes, once. It is less accurate there, so its error is shown too.

`optimal.py limits` gives the CPU time of plans under a daily supply, and under a capacity over a long horizon.
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from timing import interleaved, print_ratios

import epictrl as ec

ACCURACY = 1e-6


class Case(NamedTuple):
    plant: Any
    arguments: dict[str, Any]
    rates: Callable[[Any, Any], list[Any]]
    running: Callable[[Any, Any], Any]


def vaccination_rates(x, u):
    S, I, R = x[0], x[1], x[2]
    return [0.001 - (0.04 + u[0]) * S - 0.9 * S * I, 0.9 * S * I - 0.55 * I, 0.51 * I + u[0] * S - 0.04 * R]


def tuberculosis_rates(x, u):
    S, T, L1, I1, L2, I2 = (x[k] for k in range(6))
    first, second, mu, failed = 13 * I1 / 30000, 0.029 * I2 / 30000, 0.0143, (1 - u[1]) * I1
    return [
        429 - (first + second + mu) * S,
        2 * u[0] * L1 + I1 - 0.5 * failed - (first + second + mu) * T,
        first * (S + T) + 0.4 * failed - (mu + 0.5 + 2 * u[0] + second) * L1,
        0.5 * L1 - (mu + 1) * I1,
        0.1 * failed - (mu + 1) * L2 + second * (S + L1 + T),
        L2 - mu * I2,
    ]


VACCINATION = ec.Plant(
    equations={"S": "0.001 - (0.04 + u)*S - 0.9*S*I", "I": "0.9*S*I - 0.55*I", "R": "0.51*I + u*S - 0.04*R"},
    inputs={"u": (0, 0.9)},
    x0=[6, 2, 2],
)
TUBERCULOSIS = ec.Plant(
    equations={
        "S": "429 - (first + second + mu)*S",
        "T": "2*u1*L1 + I1 - 0.5*failed - (first + second + mu)*T",
        "L1": "first*(S + T) + 0.4*failed - (mu + 0.5 + 2*u1 + second)*L1",
        "I1": "0.5*L1 - (mu + 1)*I1",
        "L2": "0.1*failed - (mu + 1)*L2 + second*(S + L1 + T)",
        "I2": "L2 - mu*I2",
    },
    definitions={"first": "13*I1/30000", "second": "0.029*I2/30000", "failed": "(1 - u2)*I1"},
    params={"mu": 0.0143},
    inputs={"u1": (0.05, 0.95), "u2": (0.05, 0.95)},
    x0=[19000, 250, 9000, 1000, 500, 250],
)
CASES = {
    "vaccination": Case(
        VACCINATION,
        {"cost": "S + I + u^2/2", "t_final": 10},
        vaccination_rates,
        lambda x, u: x[0] + x[1] + u[0] ** 2 / 2,
    ),
    "tuberculosis": Case(
        TUBERCULOSIS,
        {"cost": "L2 + I2 + 25*u1^2 + 250*u2^2", "t_final": 5},
        tuberculosis_rates,
        lambda x, u: x[4] + x[5] + 25 * u[0] ** 2 + 250 * u[1] ** 2,
    ),
}


def sweep(case: Case, tolerance: float = ACCURACY) -> float:
    return ec.PontryaginSweep.design(case.plant, **case.arguments, tolerance=tolerance).cost


def build_collocation(case: Case, cells: int) -> Callable[[], float]:
    import casadi as ca

    x0, (lower, upper) = case.plant.start(), np.array(list(case.plant.bounds.values())).T
    step, points = case.arguments["t_final"] / cells, 3 * cells
    slopes, _, weights = ca.collocation_coeff(ca.collocation_points(3, "radau"))
    x, u = ca.SX.sym("x", len(x0)), ca.SX.sym("u", len(lower))
    model = ca.Function("model", [x, u], [ca.vertcat(*case.rates(x * x0, u)) / x0, case.running(x * x0, u)])
    X, U = ca.SX.sym("X", len(x0), points), ca.SX.sym("U", len(lower), points)
    rates, running = model.map(points)(X, U)
    nodes = ca.horzcat(ca.DM.ones(len(x0)), X)
    derivatives = ca.horzcat(*(nodes[:, 3 * k : 3 * k + 4] @ slopes for k in range(cells)))
    cost = step * running @ ca.repmat(weights, cells)
    nlp = {"x": ca.veccat(X, U), "f": cost, "g": ca.vec(derivatives - step * rates)}
    solver = ca.nlpsol("solver", "ipopt", nlp, {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"})

    # From constant states IPOPT often strays, so it starts from a simulation.
    middle = (lower + upper) / 2
    times = (np.arange(cells)[:, None] + ca.collocation_points(3, "radau")).ravel() * step
    states = solve_ivp(lambda t, x: case.rates(x, middle), (0, times[-1]), x0, t_eval=times).y.T / x0
    guess = np.concatenate([states.ravel(), np.tile(middle, points)])
    low = np.concatenate([np.zeros(states.size), np.tile(lower, points)])
    high = np.concatenate([np.full(states.size, np.inf), np.tile(upper, points)])
    return lambda: float(solver(x0=guess, lbx=low, ubx=high, lbg=0, ubg=0)["f"])


def python_control(case: Case, nodes: int = 30) -> float:
    import control
    import control.optimal

    x0, (lower, upper) = case.plant.start(), np.array(list(case.plant.bounds.values())).T
    size = float(case.running(x0, upper))
    system = control.nlsys(
        lambda t, x, u, _: np.array(case.rates(x * x0, u)) / x0, None, states=len(x0), inputs=len(lower)
    )
    result = control.optimal.solve_optimal_trajectory(
        system,
        np.linspace(0, case.arguments["t_final"], nodes),
        np.ones(len(x0)),
        lambda x, u: case.running(x * x0, u) / size,
        [control.optimal.input_range_constraint(system, lower, upper)],
        initial_guess=(lower + upper) / 2,
        print_summary=False,
    )
    return result.cost * size


def first_call(name: str, folder: str) -> float:
    """The seconds that a new process spends in its first design, with the kernel cache in `folder`."""
    command = [sys.executable, __file__, name]
    return float(subprocess.check_output(command, env=os.environ | {"EPICTRL_CACHE_DIR": folder}))


def report(name: str, case: Case) -> None:
    truth = sweep(case, 1e-10)

    def error(cost: float) -> float:
        return abs(cost / truth - 1)

    # One mesh can be right by luck, so the next two must be right as well.
    right = functools.cache(lambda cells: error(build_collocation(case, cells)()) <= ACCURACY)
    cells = next(cells for cells in range(10, 200, 5) if all(right(cells + more) for more in (0, 5, 10)))
    built = build_collocation(case, cells)
    calls = {
        "epictrl": lambda: sweep(case),
        f"CasADi, {cells} cells, build and solve": lambda: build_collocation(case, cells)(),
        "CasADi, solve alone": built,
    }
    times = interleaved(calls, rounds=20)
    start = time.perf_counter()
    theirs = python_control(case)
    times["control.optimal"] = time.perf_counter() - start
    print_ratios(f"{name}: J = {truth:.9g}", times)
    print(
        f"  errors: epictrl {error(sweep(case)):.0e}, CasADi {error(built()):.0e}, control.optimal {error(theirs):.0e}"
    )
    with tempfile.TemporaryDirectory() as folder:
        cold, cached = first_call(name, folder), first_call(name, folder)
    print(f"  first call: {cold:.1f} s with compilation, {cached:.2f} s in a later process")


def age_groups(flow: str, most: float | None) -> Any:
    """Sixteen groups of 60 million people in all, with made-up contacts. R0 is 1.5."""
    ages, sizes = np.arange(16), np.linspace(4.5e6, 3e6, 16)
    activity = 1 + 2 * np.exp(-(((ages - 4) / 4) ** 2))
    contacts = np.outer(activity, activity) * (0.3 + np.exp(-np.abs(ages - ages[:, None]))) * sizes / 4e6
    one = ec.Plant(
        ["S -> E: beta*S*I/N", "E -> I: E/4", "I -> R: I/5", f"S -> V: {flow}"],
        params={"beta": 0.3 / np.abs(np.linalg.eigvals(contacts)).max(), "N": 1, "fatality": 0},
        inputs={"v": (0, most)},
        infected=["E", "I"],
        x0={"S": 0.999, "E": 0.0005, "I": 0.0005, "R": 0, "V": 0},
    )
    params = {"N": list(sizes), "fatality": list(1e-5 * 1.8**ages)}
    return ec.stratify(one, 16, contacts, rows="participants", sizes=sizes, params=params)


def report_limits() -> None:
    def timed(title: str, design: Callable[[], Any]) -> None:
        began = time.process_time()
        plan = design()
        verdict = "converged" if plan.converged else "NOT CONVERGED"
        print(f"{title:<44}{time.process_time() - began:>6.1f} s  {verdict}, J = {plan.cost:.6g}", flush=True)

    deaths = "sum(fatality*I)/5"
    for flow, most in (("v*S", 0.05), ("v", None)):
        plant, supply = age_groups(flow, most), f"sum({flow}) <= 300000"
        design = functools.partial(ec.PontryaginSweep.design, plant, deaths, t_final=200, constraints=[supply])
        design(t_final=1)  # compiles
        timed(f"16 groups, {supply}", design)
        run = ec.simulate(plant, ec.Priority(supply, "descending"), t_final=200, integrals={"J": deaths})
        print(f"  oldest first: J = {run.metrics['J'][0]:.6g}")

    seir = ec.Plant(
        ["S -> E: (1 - u)*2.4/3.3*S*I", "E -> I: E/5.1", "I -> R: I/3.3"],
        inputs={"u": (0, 0.8)},
        infected=["E", "I"],
        x0={"S": 1 - 1e-5, "E": 1e-5, "I": 0, "R": 0},
    )
    capped = functools.partial(ec.DirectOptimal.design, seir, "u", constraints=["I <= 0.02"])
    timed("SEIR under a capacity, 200 days", lambda: capped(t_final=200))
    timed("the same, weekly for two years", lambda: capped(t_final=728, period=7))


if __name__ == "__main__":
    if sys.argv[1:] == ["limits"]:
        report_limits()
    elif len(sys.argv) > 1:
        assert ec.PontryaginSweep  # imported before the clock starts
        began = time.perf_counter()
        sweep(CASES[sys.argv[1]])
        print(time.perf_counter() - began)
    else:
        import control.optimal  # noqa: F401 (so that its import is not timed)

        for each in CASES.items():
            report(*each)
