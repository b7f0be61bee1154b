"""Make the simulated counts that designs/fit_and_isolate.toml fits, and get the true values back from them.

It writes simulated_outbreak.csv and simulated_outbreak.png to the current folder.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import epictrl as ec

TRUTH = {"beta": 0.16, "gamma": 0.1, "I": 150}
POPULATION, DAYS, DISPERSION = 500_000, 56, 60

plant = ec.Plant(
    ["S -> I: beta*S*I/N", "I -> R: gamma*I"],
    params={"beta": TRUTH["beta"], "gamma": TRUTH["gamma"], "N": POPULATION},
    infected=["I"],
    x0={"S": POPULATION - TRUTH["I"], "I": TRUTH["I"], "R": 0},
)
run = ec.simulate(plant, None, t_final=DAYS, times=np.arange(DAYS + 1))
means = np.column_stack([np.diff(run.integrals["cases"][0]), run.states["I"][0, 1:]])
counts = np.random.default_rng(2).negative_binomial(DISPERSION, DISPERSION / (DISPERSION + means))
dates = pd.date_range("2025-01-06", periods=DAYS, name="date")
table = pd.DataFrame(counts, dates, ["new_cases", "active_cases"], dtype="Int64")
table.loc[dates.day_of_week == 6, "active_cases"] = pd.NA  # nobody counts on Sundays

note = f"# Simulated, not real: an SIR outbreak with {TRUTH}, made by examples/simulated_counts.py\n"
Path("simulated_outbreak.csv").write_text(note + table.to_csv(lineterminator="\n"))

fit = ec.fit(
    plant,
    ec.read_cases("simulated_outbreak.csv"),
    observe={"new(S -> I)": "new_cases", "I": "active_cases"},
    estimate={"beta": 0.5, "gamma": 0.2, "I": 50},
    x0={"S": "N - I"},
)
print(fit.table.assign(truth=TRUTH))
fit.plot()[0].figure.savefig("simulated_outbreak.png")
