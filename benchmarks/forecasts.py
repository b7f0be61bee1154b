"""Forecasts of Italy's intensive care from weekly origins, and the time of one fit.

Run: python benchmarks/forecasts.py FILE [--waves autumn spring omicron] [--draws N] [--particles N] [--time]

FILE is dpc-covid19-ita-andamento-nazionale.csv, from the Dipartimento della Protezione Civile (pcm-dpc/COVID-19).
With --simulated N in its place: how often 90% intervals hold the truth, on N outbreaks whose parameters are estimated.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from timing import seconds

import epictrl as ec

ICU = "terapia_intensiva"
OBSERVE = {"0.4*new(E -> I)": "nuovi_positivi", "H": "ricoverati_con_sintomi", "C": ICU}
# The first row that is fitted, and the first and last origins.
WAVES = {
    "autumn": ("2020-09-01", "2020-10-04", "2020-12-27"),
    "spring": ("2021-01-15", "2021-02-21", "2021-04-25"),
    "omicron": ("2021-11-01", "2021-12-05", "2022-02-06"),
}
PLANT = ec.Plant(
    [
        "S -> E: beta*S*I/N",
        "E -> I: E/3",
        "I -> R: (1 - h)*I/5",
        "I -> H: h*I/5",
        "H -> C: c*H",
        "H -> R: gamma_H*H",
        "C -> R: gamma_C*C",
    ],
    params={"beta": 0.28, "N": 59.6e6, "h": 0.02, "c": 0.01, "gamma_H": 0.08, "gamma_C": 0.08},
    infected=["E", "I"],
)


def arguments(table, start, wander):
    cases, ward, icu = table.loc[start, list(OBSERVE.values())].astype(float)
    rates = {name: value for name, value in PLANT.params.items() if name != "N"}
    return {
        "estimate": rates | {"I": 12 * cases, "H": ward, "C": icu},
        "x0": {"S": "N - E - I - H - C", "E": "0.6*I", "R": 0},
        "start": start,
        "wander": wander,
        "method": "filter",
    }


def back_test(table, wave, wander, **effort):
    start, first, last = WAVES[wave]
    origins = pd.date_range(first, last, freq="7D")
    test = ec.backtest(PLANT, table, OBSERVE, origins=origins, **arguments(table, start, wander), **effort)
    rows = test.table[test.table["column"] == ICU]
    carried = 20 * np.abs(rows["count"].to_numpy() - table[ICU][rows["origin"]].to_numpy()).mean()
    print(f"{wave}\n{test}\nThe last count of intensive care alone, with no band, scores {carried:.0f}", flush=True)
    return test


def simulated(outbreaks):
    """Each outbreak has its own parameters, drawn from the priors that its fit is given."""
    from scipy import stats

    priors = {"beta": stats.uniform(0.24, 0.08), "sigma": stats.uniform(0.03, 0.12)}
    plant = ec.Plant(
        ["S -> I: (beta + sigma*dW)*S*I/1e6", "I -> H: 0.02*I", "I -> R: 0.18*I", "H -> R: H/8"],
        params={"beta": 0.28, "sigma": 0.1},
        infected=["I"],
        x0={"S": 999_000, "I": 1000, "H": 100, "R": 0},
    )
    streams = {
        "cases": ec.Stream("new(0.2*I)", delay=2, fraction=0.4, dispersion=100),
        "beds": ec.Stream("H", period=2, dispersion=np.inf),
    }
    settings = {"paths": outbreaks, "keep": outbreaks, "uncertain": priors, "times": np.arange(43)}
    run = ec.simulate(plant, None, observation=ec.Observation(streams=streams), **settings)
    held = {"parameters": [], "nowcasts": [], "forecasts": []}
    for path in range(outbreaks):
        table = pd.DataFrame({name: run.signals[name][path] for name in streams})
        fit = ec.fit(plant, table, streams, priors, method="filter", end=28, level=0.9, draws=100, seed=path)
        today, forecast = fit.nowcast().table, fit.forecast(14)
        held["parameters"] += [low <= run.draws[name][path] <= high for name, (low, high) in fit.intervals.items()]
        held["nowcasts"] += [today["low"][name] <= run.states[name][path, 28] <= today["high"][name] for name in "SIH"]
        for name in streams:
            bands = forecast.interval(name)
            held["forecasts"] += list(table[name][bands.index].between(bands["low"], bands["high"]))
    print(", ".join(f"{name} {np.mean(found):.1%}" for name, found in held.items()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--waves", nargs="*", default=list(WAVES), choices=list(WAVES))
    parser.add_argument("--wander", nargs="*", default=["beta", "h", "c"])
    parser.add_argument("--draws", type=int)
    parser.add_argument("--particles", type=int)
    parser.add_argument("--time", action="store_true", help="time the fit up to 22 November 2020, at default settings")
    parser.add_argument("--simulated", type=int)
    parser.add_argument("--plots", help="the beginning of the figures' file names")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ec.EpictrlWarning)
    if options.simulated:
        return simulated(options.simulated)
    table = ec.read_cases(options.file)
    if options.time:
        given = arguments(table, WAVES["autumn"][0], options.wander)
        print(f"{seconds(lambda: print(ec.fit(PLANT, table, OBSERVE, end='2020-11-22', **given))):.0f} s")
        return None
    for wave in options.waves:
        test = back_test(table, wave, options.wander, draws=options.draws, particles=options.particles)
        if options.plots:
            test.plot()[0].figure.savefig(f"{options.plots}{wave}.png")
    return None


if __name__ == "__main__":
    main()
