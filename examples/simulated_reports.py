"""Make the simulated weekly reports that designs/tiers_from_today.toml starts from, and print the true state today.

It writes simulated_reports.csv to the current folder.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import epictrl as ec

WEEKS = 10

plant = ec.Plant(
    ["S -> E: beta*S*I/N", "E -> I: E/3", "I -> H: 0.004*I", "I -> R: 0.196*I", "H -> R: H/10"],
    equations={"beta": "0.015*beta*dW"},
    params={"N": 1e6},
    infected=["E", "I"],
    x0={"S": 999_800, "E": 80, "I": 120, "H": 0, "R": 0, "beta": 0.29},
)
reports = ec.Observation(
    streams={
        "cases": ec.Stream("new(E -> I)", period=7, delay=7, fraction=0.4, dispersion=100),
        "beds": ec.Stream("H", period=7, dispersion=float("inf")),
    }
)
days = 7 * np.arange(2, WEEKS + 1)  # the first whole week is reported on day 14
run = ec.simulate(plant, times=days, seed=1, observation=reports)
dates = pd.Index(pd.Timestamp("2025-09-01") + pd.to_timedelta(days, unit="D"), name="date")
table = pd.DataFrame({name: run.signals[name][0] for name in reports.streams}, dates).astype(int)

note = "# Simulated, not real: an SEIR outbreak with a wandering rate, made by examples/simulated_reports.py\n"
Path("simulated_reports.csv").write_text(note + table.to_csv(lineterminator="\n"))
print(f"On {dates[-1].date()}:", {name: round(float(run.states[name][0, -1]), 3) for name in plant.states})
