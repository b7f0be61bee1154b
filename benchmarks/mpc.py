"""MPC on a noisy SIR plant: its cost and speed, whether a stated risk holds, and do-mpc on the same problem.

Times are of the processor, summed over threads, after a first run that compiles. Name parts to run only those:
costs, risks, peer.
"""

import sys
import time
import warnings

import numpy as np

import epictrl as ec

FLOWS = ["S -> I: (1 - u)*(beta + 0.06*dW)*S*I", "I -> R: 0.25*I"]
SIR = ec.Plant(FLOWS, params={"beta": 0.5}, inputs={"u": (0, 0.6)}, infected=["I"], x0=[0.99, 0.01, 0])
TOWN = ec.Plant(
    ["S -> I: (1 - u)*0.5*S*I/5000", "I -> R: 0.25*I"],
    inputs={"u": (0, 0.6)},
    infected=["I"],
    x0=[4950, 50, 0],
    demographic_noise=True,
)
COST, HORIZON, PERIOD, DAYS = "u + 200*max(I - 0.1, 0)", 24, 3, 60
BLIND = ec.MPC(COST, HORIZON, PERIOD)


def timed(controller, paths):
    """The run, and its seconds on the processor and on the clock."""
    settings = {"t_final": DAYS, "seed": 1, "integrals": {"cost": COST}}
    ec.simulate(SIR, controller, **settings)
    processor, clock = time.process_time(), time.perf_counter()
    run = ec.simulate(SIR, controller, paths=paths, **settings)
    return run, time.process_time() - processor, time.perf_counter() - clock


def costs():
    print("1,000 paths")
    variants = {"on the drift": {}, "risk=0.05": {"risk": 0.05}, "levels": {"levels": [0, 0.2, 0.55], "move_cost": 0.1}}
    for name, settings in variants.items():
        run, processor, clock = timed(BLIND.replace(**settings), 1000)
        cost, failed = run.metrics["cost"], run.metrics["failed_share"].mean()
        print(f"  {name:<14} cost {cost.mean():.3f} ± {cost.sem():.3f}, failed {failed:g}", end=", ")
        print(f"{processor:.1f} s ({clock:.1f} s on the clock)")


def risks():
    print("A risk of 0.05, on 1,000 fresh paths")
    cases = {
        "white noise": (SIR, 0.1, None),
        "and beta in (0.4, 0.6)": (SIR, 0.1, {"beta": (0.4, 0.6)}),
        "5,000 whole people": (TOWN, 500, None),
    }
    for name, (plant, capacity, uncertain) in cases.items():
        mpc, started = ec.MPC("u", 18, PERIOD, [f"I <= {capacity}"], risk=0.05), time.process_time()
        run = ec.simulate(plant, mpc, t_final=DAYS, paths=1000, seed=1, uncertain=uncertain)
        broken = (run.metrics["peak"] > capacity).mean()
        print(
            f"  {name:<24} margin {run.signals['margin'][0, 0]:.2f}, broken {broken:.3f}, "
            f"effort {run.metrics['effort'].mean():.3f}, {time.process_time() - started:.1f} s with the pilots"
        )


def with_do_mpc():
    """The same problem, on the same Runge-Kutta cells, with the kink as a slack so that it is smooth.

    The program is built once, outside the timing, and each path starts from its own last solution.
    """
    import casadi
    import do_mpc

    model = do_mpc.model.Model("discrete")
    s, i = (model.set_variable("_x", name) for name in "SI")
    u = model.set_variable("_u", "u")
    cells, step = 6, PERIOD / 6
    over = model.set_variable("_u", "over", (cells, 1))

    def rates(x):
        new = (1 - u) * 0.5 * x[0] * x[1]
        return casadi.vertcat(-new, new - 0.25 * x[1], x[1] - 0.1)

    x, excesses = casadi.vertcat(s, i, 0), []
    for _ in range(cells):
        x = casadi.vertcat(x[:2], 0)
        k1 = rates(x)
        k2 = rates(x + step / 2 * k1)
        k3 = rates(x + step / 2 * k2)
        x = x + step / 6 * (k1 + 2 * k2 + 2 * k3 + rates(x + step * k3))
        excesses.append(x[2])
    model.set_rhs("S", x[0])
    model.set_rhs("I", x[1])
    model.set_expression("excess", casadi.vertcat(*excesses) - over)
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = HORIZON // PERIOD, PERIOD
    mpc.settings.supress_ipopt_output()
    mpc.settings.nlpsol_opts["expand"] = True
    mpc.set_objective(lterm=PERIOD * model.u["u"] + 200 * casadi.sum1(model.u["over"]), mterm=casadi.DM(0))
    mpc.set_rterm(u=0)
    mpc.set_nl_cons("excess", model.aux["excess"], ub=0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"], mpc.bounds["lower", "_u", "over"] = 0, 0.6, 0
    mpc.setup()
    mpc.x0 = np.array([0.99, 0.01])
    mpc.set_initial_guess()
    first, last = mpc.opt_x_num.cat.full(), {}

    def control(t, state):
        moves = []
        mpc.reset_history()
        for path, now in enumerate(zip(state["S"], state["I"], strict=True)):
            mpc.opt_x_num.master, mpc.lam_x_num, mpc.lam_g_num = last[path] if t else (casadi.DM(first), 0, 0)
            moves.append(mpc.make_step(np.array(now))[0, 0])
            last[path] = mpc.opt_x_num.master, mpc.lam_x_num, mpc.lam_g_num
        return moves

    return ec.PythonFeedback(control, PERIOD)


def peer():
    print("The same 20 paths, on the drift")
    for name, controller in (("epictrl", BLIND), ("do-mpc", with_do_mpc())):
        run, processor, _ = timed(controller, 20)
        print(f"  {name:<14} cost {run.metrics['cost'].mean():.4f}, {1000 * processor / 20:.1f} ms a path")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="do_mpc")
    for part in sys.argv[1:] or ("costs", "risks", "peer"):
        {"costs": costs, "risks": risks, "peer": peer}[part]()
