"""Growth rates and thresholds under regimes, jumps and pulses, against closed forms and SciPy."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import epictrl as ec
from epictrl.errors import EpictrlWarning, InputError

SIS = ["S -> I: beta*S*I", "I -> S: gamma*I"]
DEATHS = ["I -> R: gamma*I", "S ->: mu*S", "I ->: mu*I", "R ->: mu*R"]
RATES = [[0, 0.1], [0.3, 0]]
CHAIN = np.array([[-0.1, 0.1], [0.3, -0.3]])
SWITCHING = {"rates": RATES, "params": {"beta": [0.1, 0.5]}}
START = {"S": 0.99, "I": 0.01}


def plant(flows, params, x0=START, **arguments):
    return ec.Plant(flows, params=params, infected=["I"], x0=x0, **arguments)


def pulsed(infection="beta*S*I", do="S -> R: 0.5*S", more=(), **arguments):
    flows, events = ["-> S: mu", f"S -> I: {infection}", *DEATHS], [{"every": "T", "do": do}, *more]
    params = {"beta": 0.3, "gamma": 0.1, "mu": 0.02, "T": 20}
    return plant(flows, params, START | {"R": 0}, events=events, **arguments)


def susceptible(t, period=20, share=0.5):
    """On the orbit of pulse vaccination, at the time t after a pulse."""
    return 1 - share * math.exp(-0.02 * t) / (1 - (1 - share) * math.exp(-0.02 * period))


def pulsed_r0(period, share=0.5):
    return 2.5 * (1 - (susceptible(period, period, share) - susceptible(0, period, share)) / (0.02 * period))


def exponents(rates):
    return rates.mean, rates.mean_square, rates.almost_sure


def top(matrix):
    return np.linalg.eigvals(matrix).real.max()


def test_regimes():
    switching = plant(["S -> I: beta*S*I", "I -> S: gamma*I + u"], {"gamma": 0.2}, regimes=SWITCHING, inputs=["u"])
    rates = ec.growth_rates(switching)
    assert exponents(rates) == approx((0.1, 0.346410, 0), abs=1e-6)
    assert rates.almost_sure_error == 0
    assert ec.growth_rates(switching, inputs={"u": "0.173205*I"}).mean_square == approx(0, abs=1e-6)


def test_r0_is_the_threshold_of_the_mean_and_rs_that_of_the_paths():
    switching = plant(SIS, {"gamma": 0.25}, regimes=SWITCHING)
    number = ec.r0(switching)
    assert top(np.diag([0.1, 0.5]) / number - 0.25 * np.eye(2) + CHAIN) == approx(0, abs=1e-12)
    assert ec.next_generation(switching).infected == ("I in regime 0", "I in regime 1")
    assert ec.stochastic_r0(switching) == approx(0.2 / 0.25)
    found = ec.analyse(switching)
    assert found.r0 == number > 1
    assert "dies out on almost every path, though its mean grows" in found.verdict
    assert "threshold in the mean" in found.notes[0]
    assert found.elasticities["beta[0]"] + found.elasticities["beta[1]"] == approx(1)


def test_only_the_regimes_that_the_start_leads_to_count():
    one_way = {"rates": [[0, 0.1], [0, 0]], "params": {"beta": [0.5, 0.1]}}
    assert exponents(ec.growth_rates(plant(SIS, {"gamma": 0.2}, regimes=one_way))) == approx((0.2, 0.5, -0.1))
    late = plant(SIS, {"gamma": 0.2}, regimes=one_way | {"start": 1})
    assert exponents(ec.growth_rates(late)) == approx((-0.1, -0.2, -0.1))
    forked = {"rates": [[0, 1, 1], [0, 0, 0], [0, 0, 0]], "params": {"beta": [0.1, 0.1, 0.5]}}
    with pytest.raises(InputError, match="separate groups"):
        ec.growth_rates(plant(SIS, {"gamma": 0.2}, regimes=forked))


@pytest.mark.parametrize(
    "model",
    [
        {"equations": {"I": "-0.1*I"}, "events": [{"rate": 0.2, "do": "I = 1.5*I"}]},
        {"flows": ["I ->: 0.1*I"], "events": [{"rate": 0.2, "do": "-> I: 0.5*I"}]},
        {"flows": ["I -> S: 0.1*I"], "events": [{"rate": 0.2, "do": "S -> I: 0.5*S*I"}], "x0": START},
    ],
)
def test_proportional_jumps(model):
    assert exponents(ec.growth_rates(ec.Plant(**model, infected=["I"]))) == approx((0, 0.05, -0.018907), abs=1e-6)


def test_jumps_count_among_the_new_infections_and_the_transfers():
    events = [{"rate": 0.2, "do": "S -> I: 0.5*I"}, {"rate": 0.1, "do": "I -> S: 0.4*I"}]
    assert ec.r0(plant(SIS, {"beta": 0.3, "gamma": 0.2}, events=events)) == approx((0.3 + 0.1) / (0.2 + 0.04))


@pytest.mark.parametrize("amount", ["5", "2*I"])
def test_a_jump_takes_no_more_than_its_source_holds(amount):
    culled = plant(SIS, {"beta": 0.5, "gamma": 0.2}, events=[{"rate": 0.1, "do": f"I -> S: {amount}"}])
    assert exponents(ec.growth_rates(culled)) == approx((0.2, 0.5, -math.inf))


def test_regimes_jumps_and_white_noise_together():
    regimes = {"rates": RATES, "params": {"beta": [0.1, 0.5], "sigma": [0.3, 0.1], "often": [0, 0.4]}}
    flows = ["S -> I: (beta + sigma*dW)*S*I", "I -> S: 0.2*I"]
    rates = ec.growth_rates(plant(flows, {}, regimes=regimes, events=[{"rate": "often", "do": "S -> I: 0.5*I"}]))
    a, g, often = np.array([-0.1, 0.3]), np.array([0.3, 0.1]), np.array([0, 0.4])
    assert rates.mean == approx(top(CHAIN + np.diag(a + 0.5 * often)))
    assert rates.mean_square == approx(top(CHAIN + np.diag(2 * a + g**2 + 1.25 * often)))
    assert rates.almost_sure == approx([0.75, 0.25] @ (a - g**2 / 2 + often * math.log(1.5)))


def test_several_infected_states_under_regimes_and_jumps():
    flows = ["S -> E: beta*S*I", "E -> I: E/3", "I -> S: 0.2*I"]
    events = [{"rate": 0.05, "do": "I -> S: 0.6*I"}]
    rates = ec.growth_rates(plant(flows, {}, START | {"E": 0}, regimes=SWITCHING, events=events))
    drifts = np.array([[[-1 / 3, beta], [1 / 3, -0.2]] for beta in (0.1, 0.5)])
    cut, unit = np.diag([1, 0.4]), np.eye(2)
    for found, lifted in (
        (rates.mean, [a + 0.05 * (cut - unit) for a in drifts]),
        (
            rates.mean_square,
            [np.kron(a, unit) + np.kron(unit, a) + 0.05 * (np.kron(cut, cut) - np.eye(4)) for a in drifts],
        ),
    ):
        blocks = sum(np.kron(np.diag(unit[r]), each) for r, each in enumerate(lifted))
        assert found == approx(top(blocks + np.kron(CHAIN.T, np.eye(len(lifted[0])))))

    # The exact product of matrices along 400 paths, from one event to the next.
    random, (spectra, modes) = np.random.default_rng(1), np.linalg.eig(drifts)
    regime, z, gain, clock = np.zeros(400, int), np.ones((400, 2, 1)), np.zeros(400), np.zeros(400)
    for move in range(-20, 1000):
        total = np.array([0.15, 0.35])[regime]
        wait, is_cut = random.exponential(1 / total), random.random(400) < 0.05 / total
        z = modes[regime] * np.exp(spectra[regime] * wait[:, None])[:, None] @ np.linalg.inv(modes)[regime] @ z
        z, regime = np.where(is_cut[:, None, None], cut @ z, z), np.where(is_cut, regime, 1 - regime)
        gain, clock = gain + (move >= 0) * np.log(z.sum(axis=(1, 2))), clock + (move >= 0) * wait
        z /= z.sum(axis=1, keepdims=True)
    assert 0 < rates.almost_sure_error < 6e-4
    assert rates.almost_sure == approx(gain.sum() / clock.sum(), abs=3 * rates.almost_sure_error)


def test_pulses_end_the_disease_if_they_are_under_21_7006_days_apart():
    vaccinated = pulsed()
    assert ec.r0(vaccinated) == approx(pulsed_r0(20), rel=1e-8)
    assert exponents(ec.growth_rates(vaccinated)) == approx(0.12 * (pulsed_r0(20) - 1) * np.array([1, 2, 1]), rel=1e-6)
    assert ec.r0(vaccinated.with_params(T=21.7005)) < 1 < ec.r0(vaccinated.with_params(T=21.7007))
    for quantity in ("R0", "almost_sure"):
        scan = ec.scan_threshold(vaccinated, {"T": [10, 20, 30]}, quantity)
        assert scan.crossings == approx([21.7006], abs=1e-4)


def test_the_other_tools_under_pulses():
    vaccinated = pulsed()
    cycle = ec.floquet(vaccinated)
    assert cycle.period == 20
    assert cycle.disease_free["S"].to_numpy() == approx(list(map(susceptible, cycle.disease_free.index)), abs=1e-6)
    slope = (pulsed_r0(20.001) - pulsed_r0(19.999)) / 0.002
    assert ec.r0_sensitivities(vaccinated).derivative["T"] == approx(slope, rel=1e-5)
    assert ec.stochastic_r0(vaccinated) == approx(cycle.r0)
    with pytest.warns(EpictrlWarning, match="No closed form"):
        assert float(ec.r0_formula(vaccinated)) == approx(cycle.r0)
    found = ec.analyse(vaccinated)
    assert (found.r0, found.verdict) == (cycle.r0, "From cycle to cycle, a small outbreak dies out.")
    assert "periodic" in found.notes[0]
    for tool in (ec.next_generation, ec.equilibria, ec.disease_free_state):
        with pytest.raises(InputError, match="floquet"):
            tool(vaccinated)


def test_pulses_that_leave_nobody_to_infect_say_so():
    closed = plant(["S -> I: S*I", "I ->: 0.1*I"], {}, events=[{"every": 7, "do": "S ->: S/2"}])
    with pytest.warns(EpictrlWarning, match="Nobody is left"):
        assert ec.r0(closed) == 0
    assert ec.r0(closed, at=START) == approx(9.9)


def test_an_input_sets_the_size_of_a_pulse():
    steered = pulsed(do="S -> R: u*S", inputs={"u": (0, 1)})
    assert ec.r0(steered) == approx(2.5)
    assert ec.r0(steered, inputs={"u": 0.8}) == approx(pulsed_r0(20, 0.8))


def test_pulses_of_two_periods_under_a_season_with_stages_and_noise():
    infection = "(beta + 0.2*dW)*(1 + 0.5*cos(2*pi*t/60))*S*I"
    more = [{"every": 30, "start": 7, "do": "I -> R: 0.3*I"}]
    cycle = ec.floquet(pulsed(infection, more=more, stages={"I": 2}))

    def multiplier(order, divisor=1):
        product, unit = np.eye(2**order), np.eye(2)
        for first, last in [(0, 7), (7, 20), (20, 37), (37, 40), (40, 60)]:

            def change(t, z, since=first // 20 * 20):
                contact = (1 + 0.5 * math.cos(math.pi * t / 30)) * susceptible(t - since) * np.array([[1, 1], [0, 0]])
                a = 0.3 * contact / divisor + [[-0.22, 0], [0.2, -0.22]]
                if order == 2:
                    a = np.kron(a, unit) + np.kron(unit, a) + 0.04 * np.kron(contact, contact)
                return (a @ z.reshape(len(a), -1)).ravel()

            end = solve_ivp(change, (first, last), product.ravel(), "DOP853", rtol=1e-10, atol=1e-14).y[:, -1]
            product = end.reshape(product.shape) * (0.7**order if last in (7, 37) else 1)
        return top(product)

    assert cycle.period == 60
    assert (cycle.exponent, cycle.mean_square) == approx([math.log(multiplier(p)) / 60 for p in (1, 2)], rel=1e-6)
    assert multiplier(1, cycle.r0) == approx(1, rel=1e-6)


def test_pulses_that_fall_together_fire_in_the_order_listed():
    flows, start = ["S -> I: 0.3*S*I", "I ->: 0.1*I"], {"S": 1, "I": 0}
    events = [{"every": 0.3, "do": "S = 1"}, {"every": 0.1, "do": "S ->: 0.5*S"}]
    assert ec.r0(plant(flows, {}, start, events=events)) == approx(1 / 2 + 1 / 4 + 1 / 8)
    assert ec.r0(plant(flows, {}, start, events=events[::-1])) == approx(1 + 1 / 2 + 1 / 4)


def test_a_pulse_that_mixes_infected_states():
    flows = ["S -> E: 0.4*S*I", "E -> I: E/3", "I -> S: 0.2*I"]
    tested = plant(flows, {}, START | {"E": 0}, events=[{"every": 7, "do": "I -> S: 0.9*I"}])

    def exponent(divisor):
        return math.log(top(np.diag([1, 0.1]) @ expm(7 * np.array([[-1 / 3, 0.4 / divisor], [1 / 3, -0.2]])))) / 7

    assert ec.growth_rates(tested).almost_sure == approx(exponent(1))
    assert ec.r0(tested) == approx(brentq(exponent, 0.1, 10))
    assert ec.disease_free_state(tested) == approx({"S": 1, "E": 0, "I": 0})


def test_births_that_switch_move_the_disease_free_state():
    """S' = L - 0.1 S, so the mean of S² is that of S, squared, plus its variance."""
    regimes = {"rates": RATES, "params": {"L": [0, 0.4]}}
    switching = plant(["-> S: L", "S ->: 0.1*S", "S -> I: 0.1*S^2*I", "I ->: 0.12*I"], {}, regimes=regimes)
    rates = ec.growth_rates(switching)
    assert rates.almost_sure == approx(0.1 * (1 + 0.03 / (0.1 * 0.5)) - 0.12, abs=3 * rates.almost_sure_error)
    assert rates.almost_sure_error < 2e-3
    assert math.isnan(rates.mean) and "keeps S moving" in rates.notes[0]
    for tool in (ec.r0, ec.disease_free_state, lambda each: ec.scan_threshold(each, {"L[0]": [0, 1]}, "mean")):
        with pytest.raises(InputError, match="S moving"):
            tool(switching)


def test_campaigns_at_random_times_beside_pulses():
    """The mean of S has the orbit of a steady vaccination, and the growth rate is linear in S."""
    rates = ec.growth_rates(pulsed(more=[{"rate": 0.05, "do": "S -> R: 0.4*S"}]))
    steady = ec.Plant(**pulsed().to_dict() | {"flows": ["-> S: mu", "S -> I: beta*S*I", "S -> R: 0.02*S", *DEATHS]})
    assert 0 < rates.almost_sure_error < 3e-4
    assert rates.almost_sure == approx(ec.growth_rates(steady).mean, abs=3 * rates.almost_sure_error)


def test_chance_that_the_cases_do_not_feel_costs_nothing():
    flows = ["-> S: L", "S ->: 0.1*S", "S -> I: 0.3*S*I/(S + I)", "I ->: 0.2*I"]
    switching = plant(flows, {}, regimes={"rates": RATES, "params": {"L": [1, 4]}})
    assert exponents(ec.growth_rates(switching)) == approx((0.1, 0.2, 0.1))


def test_a_wandering_rate_is_averaged():
    flows, start = ["S -> I: 0.3*exp(b)*S*I/(S + I)", "I -> S: 0.1*I"], {"S": 1e6, "I": 10, "b": 0}
    wandering = plant(flows, {}, start, equations={"b": "-0.5*b + 0.4*dW"})
    rates = ec.growth_rates(wandering)
    assert rates.almost_sure == approx(0.3 * math.exp(0.08) - 0.1, abs=3 * rates.almost_sure_error)
    assert rates.almost_sure_error < 3e-4
    assert math.isnan(rates.mean) and "keeps b moving" in rates.notes[0]
    with pytest.warns(EpictrlWarning, match="b = 0"):
        assert ec.r0(wandering) == approx(3)
    with pytest.raises(InputError, match="Nothing pulls b back"):
        ec.growth_rates(plant(flows, {}, start, equations={"b": "0.4*dW"}))


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        ({"rate": 0.1, "do": "-> I: 0.01"}, "event 1 brings cases"),
        ({"every": 7, "do": "S -> I: 0.01"}, "event 1 brings cases"),
        ({"every": 7, "do": "S -> I: 0.01*(t % 14 > 5)"}, "no disease-free state"),
        ({"rate": "2*I", "do": "S -> I: 0.01"}, "write it as a flow"),
        ({"rate": "2*I", "do": "I -> S: 0.01"}, "write it as a flow"),
        ({"when": "I < 0.001", "do": "I -> S: I"}, "on a condition"),
        ({"when": "I > 0", "do": "I -> S: I"}, "on a condition"),
        ({"when": "t > 5", "do": "S ->: S/2"}, "on a condition|depend on t"),
        ({"when": "S > 1e12", "do": "S ->: S/2"}, "on a condition"),
        ({"every": 7, "do": "I -> S: 0.5*I*(t > 30)"}, "not shown to repeat"),
    ],
)
def test_refusals(event, cause):
    for tool in (ec.r0, ec.growth_rates):
        with pytest.raises(InputError, match=cause):
            tool(plant(SIS, {"beta": 0.3, "gamma": 0.2}, events=[event]))


def test_a_trigger_that_a_few_cases_do_not_reach_is_noted():
    rates = ec.growth_rates(plant(SIS, {"beta": 0.3, "gamma": 0.2}, events=[{"when": "I > 0.1", "do": "S ->: S/2"}]))
    assert rates.mean == approx(0.1)
    assert "on a condition" in rates.notes[0]
