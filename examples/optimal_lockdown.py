"""When should a limited lockdown be spent, and what does noise do to that plan?"""

import epictrl as ec

plant = ec.Plant(
    ["S -> I: (1 - u)*(beta + sigma*dW)*S*I", "I -> R: gamma*I"],
    params={"beta": 0.5, "gamma": 0.25, "sigma": 0.1},
    inputs={"u": (0, 0.5)},
    infected=["I"],
    x0={"S": 0.99, "I": 0.01, "R": 0},
)

plan = ec.PontryaginSweep.design(plant, cost="incidence", t_final=100, budgets={"u": 10})
print(plan.conditions, plan.summary(), plan.certify(plant).claim, sep="\n\n")
plan.plot()[0].figure.savefig("optimal_lockdown.png", dpi=150)

at_once = ec.Schedule({"u": [(0, 0.5), (20, 0)]})
print(ec.compare(plant, {"none": None, "at once": at_once, "optimal": plan}, t_final=100, paths=500, seed=1))
