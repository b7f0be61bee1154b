"""Regimes, events, stages, whole people and series, against exponents that are computed here from their definitions."""

import json
import math

import numpy as np
import pytest
from scipy.linalg import block_diag, expm
from scipy.optimize import brentq

import epictrl as ec

CHAIN = np.array([[-0.1, 0.1], [0.3, -0.3]])
BETAS = np.array([0.1, 0.5])
REGIMES = {"rates": [[0, 0.1], [0.3, 0]], "params": {"beta": BETAS.tolist()}}
UNBOUNDED = {"u": (0, None)}
SIR_START = {"S": 0.99, "I": 0.01, "R": 0}


def plant_of(*flows, **options):
    return ec.Plant(flows, **{"infected": ["I"], "x0": {"S": 0.99, "I": 0.01}} | options)


def switching(incidence="beta*S*I", exit="0.2*I + u", **options):
    return plant_of(f"S -> I: {incidence}", f"I -> S: {exit}", **{"regimes": REGIMES, "inputs": UNBOUNDED} | options)


def switching_seir(incidence="beta*S*I"):
    flows = f"S -> E: {incidence}", "E -> I: 0.3*E", "I -> R: 0.2*I + u"
    return plant_of(*flows, regimes=REGIMES, inputs=UNBOUNDED, infected=["E", "I"], x0={"E": 0} | SIR_START)


def jumping(do="S -> I: 0.5*S*I", rate=0.2):
    return plant_of("I -> S: 0.1*I + u", inputs=UNBOUNDED, events=[{"rate": rate, "do": do}])


def pulsed(period, do="S -> R: 0.5*S", incidence="0.3*S*I", births="0.02", **options):
    flows = f"-> S: {births}", f"S -> I: {incidence}", "I -> R: 0.1*I", *(f"{x} ->: 0.02*{x}" for x in "SIR")
    events = [{"every": period, "do": do}]
    return plant_of(*flows, **{"events": events, "x0": SIR_START, "definitions": {"N": "S + I + R"}} | options)


def staged(incidence="0.5*S*I", exit="0.25*I + u", **options):
    options = {"stages": {"I": 3}, "inputs": UNBOUNDED, "x0": SIR_START} | options
    return plant_of(f"S -> I: {incidence}", f"I -> R: {exit}", **options)


def people(incidence="(1 - u)*0.3*S*I/N", exit="0.1*I", *more, **options):
    usual = {"definitions": {"N": "S + I + R"}, "inputs": {"u": (0, 0.9)}, "x0": {"S": 95, "I": 5, "R": 0}}
    return plant_of(f"S -> I: {incidence}", f"I -> R: {exit}", *more, demographic_noise=True, **usual | options)


def law(text, **options):
    return ec.Feedback({"u": text}, **options)


def proved(plant, controller=None, sense="in mean square", **options):
    cert = ec.certify(plant, controller, **{"tau_star": False} | options)
    assert cert.status == "certified", cert.reason
    assert cert.covers_start and cert.facts.statement.sense == sense
    return cert


def rate_of(*arguments, **options):
    return proved(*arguments, **options).values["decay_rate"]


def growth(matrix):
    return np.linalg.eigvals(matrix).real.max()


def moment_rate(drifts, power=2, noise=0.0):
    """The decay of (E I^p)^(1/p), where dI = drifts[regime] I dt + noise I dW."""
    return -growth(CHAIN + np.diag(power * drifts + power * (power - 1) / 2 * noise**2)) / power


def sampled_rate(gains, period, noise=0.0):
    """Of the root mean square of a small outbreak, from the moments (I², I h, h²) in each regime."""
    blocks = [[[2 * a + noise**2, -2, 0], [0, a, -1], [0, 0, 0]] for a in BETAS - 0.2]
    flow = expm((block_diag(*blocks) + np.kron(CHAIN.T, np.eye(3))) * period)
    at_sample = block_diag(*([[1], [k], [k**2]] for k in np.broadcast_to(gains, 2)))
    return -math.log(growth(flow[::3] @ at_sample)) / (2 * period)


def pulsed_rate(period, share=0.5):
    left = math.exp(-0.02 * period)
    after_pulse = (1 - share) * (1 - left) / (1 - (1 - share) * left)
    return 0.12 - 0.3 * (1 - (1 - after_pulse) * (1 - left) / (0.02 * period))


def staged_rate(removal, contact=0.5):
    matrix = 0.75 * (np.eye(3, k=-1) - np.eye(3)) - removal * np.eye(3)
    matrix[0] += contact
    return -growth(matrix)


def assert_sharp(found, truth, share=0.99):
    assert share * truth <= found <= truth


def test_the_first_line_says_where_cases_may_first_grow():
    plant = pulsed(20)
    assert ec.simulate(plant, t_final=60).metrics["peak"][0] > 10 * plant.x0["I"]
    assert ec.certify(plant).headline.startswith("certified (global), though cases may first grow")
    assert "may first grow" in ec.certify(switching(), law("0.05*I")).headline
    assert ec.certify(pulsed(2, incidence="0.1*S*I")).headline == "certified (global)"


class TestRegimes:
    def test_the_mean_square_is_certified_from_the_least_gain_on_and_not_below(self):
        assert brentq(lambda k: moment_rate(BETAS - 0.2 - k), 0, 1) == pytest.approx(0.173205, abs=1e-6)
        assert_sharp(rate_of(switching(), law("0.17321*I")), moment_rate(BETAS - 0.2 - 0.17321))
        below = proved(switching(), law("0.1732*I"), "almost surely")
        assert "almost-sure sense only" in below.headline and "mean square" not in str(below)
        assert_sharp(below.values["decay_rate"], 0.1732)
        assert "overshoot" not in below.values
        assert ec.certify(switching()).status == "inconclusive"

    @pytest.mark.parametrize(
        ("plant", "text", "truth"),
        [
            (switching(exit="(0.2 + u)*I"), "0.2", moment_rate(BETAS - 0.4)),
            (switching("(1 - u)*beta*S*I", "0.2*I"), "0.4 + 0.1*I", moment_rate(0.6 * BETAS - 0.2)),
            (switching("(beta + 0.1*dW)*S*I"), "0.2*I", moment_rate(BETAS - 0.4, noise=0.1)),
        ],
    )
    def test_other_levers_and_white_noise(self, plant, text, truth):
        assert_sharp(rate_of(plant, law(text)), truth)

    def test_a_law_that_reads_the_regime_counts_with_what_it_saw(self):
        assert_sharp(rate_of(switching(), law("0.3*regime*I")), moment_rate(np.array([-0.1, 0])))
        assert_sharp(rate_of(switching(), law("0.3*regime*I", period=1)), sampled_rate([0, 0.3], 1), share=0.7)

        contacts, rule = switching("(1 - u)*beta*S*I", "0.2*I"), law("0.7*(beta > 0.3)", period=2)
        flows = [expm((CHAIN.T + 2 * np.diag((1 - u) * BETAS - 0.2)) * 2) for u in (0, 0.7)]
        truth = -math.log(growth(np.column_stack([flows[0][:, 0], flows[1][:, 1]]))) / 4
        cert = proved(contacts, rule, tau_star=True)
        assert_sharp(cert.values["decay_rate"], truth)
        assert "at the period 2" in cert.claim and "tau_star" not in cert.values
        assert ec.certify(contacts, rule, observation=ec.Observation(delay=20)).status == "inconclusive"

    def test_an_uncertain_regime_counts_at_its_worst(self):
        found = rate_of(switching(), law("0.25*I"), uncertain={"beta[1]": (0.45, 0.55)})
        assert_sharp(found, moment_rate(np.array([0.1, 0.55]) - 0.45))

    def test_a_saturating_input_counts_with_its_bound(self):
        capped = switching(inputs={"u": (0, 0.2)})
        assert_sharp(rate_of(capped, law("0.5*I")), moment_rate(BETAS - 0.4))

    def test_a_sampled_gain_is_certified_near_the_least(self):
        least = brentq(sampled_rate, 0.1, 0.3, args=(0.1,))
        assert least == pytest.approx(0.17407, abs=1e-5)
        assert least < ec.SampledFeedback.design(switching(), 0.1, decay_rate=0).gain <= 0.1743
        proved(switching(), ec.SampledFeedback(0.999 * least, 0.1), "almost surely")

    def test_tau_star_stops_short_of_the_period_that_fails(self):
        cert = proved(switching("(beta + 0.1*dW)*S*I"), ec.SampledFeedback(0.19, 0.5), tau_star=True)
        assert_sharp(cert.values["decay_rate"], sampled_rate(0.19, 0.5, noise=0.1), share=0.7)
        assert_sharp(cert.values["tau_star"], brentq(lambda x: sampled_rate(0.19, x, 0.1), 0.1, 5), share=0.6)
        assert "tau_fail" not in cert.values

    @pytest.mark.parametrize("noise", [0, 0.05])
    def test_several_infected_states(self, noise):
        unit, g = np.eye(2), np.array([[0, noise], [0, 0]])
        drifts = [np.array([[-0.3, beta], [0.3, -0.35]]) for beta in BETAS]
        blocks = [np.kron(a, unit) + np.kron(unit, a) + np.kron(g, g) for a in drifts]
        truth = -growth(block_diag(*blocks) + np.kron(CHAIN.T, np.eye(4))) / 2
        assert_sharp(rate_of(switching_seir(f"(beta + {noise}*dW)*S*I"), law("0.15*I")), truth, share=0.85)

    def test_several_states_whose_mean_square_grows_may_fall_in_the_mean(self):
        drifts = [np.array([[-0.3, beta], [0.3, -0.25]]) for beta in BETAS]
        truth = -growth(block_diag(*drifts) + np.kron(CHAIN.T, np.eye(2)))
        cert = proved(switching_seir(), law("0.05*I"), "in the mean")
        assert_sharp(cert.values["decay_rate"], truth)
        assert cert.headline.startswith("certified (global), in the mean")


class TestJumps:
    @pytest.mark.parametrize("infected", [["I"], []])
    def test_the_almost_sure_exponent(self, infected):
        events = [{"rate": 0.2, "do": "I = 1.5*I"}]
        plant = ec.Plant(equations={"I": "-0.1*I"}, events=events, infected=infected, x0=[1])
        assert_sharp(rate_of(plant, sense="almost surely"), 0.1 - 0.2 * math.log(1.5), share=0.9997)

    @pytest.mark.parametrize("do", ["S -> I: 0.5*S*I", "-> I: 0.5*I", "I = 1.5*I"])
    def test_the_mean_square_needs_a_gain_above_a_half_of_its_growth(self, do):
        assert_sharp(rate_of(jumping(do), law("0.026*I")), 0.001)
        proved(jumping(do), law("0.0249*I"), "almost surely")

    def test_a_sampled_removal(self):
        moments = np.array([[0.05, -2 * 0.03, 0], [0, 0, -0.03], [0, 0, 0]])
        truth = -math.log(expm(moments * 0.5)[0].sum())
        assert_sharp(rate_of(jumping(), ec.SampledFeedback(0.03, 0.5)), truth, share=0.9)

    def test_a_jump_of_either_sign(self):
        plant = ec.Plant(equations={"x": "-0.1*x"}, events=[{"rate": 0.2, "do": "x = -2*x"}], x0=[1])
        assert ec.certify(plant).status == "inconclusive"

    def test_events_at_a_rate_that_follows_the_cases_count_in_the_mean(self):
        assert_sharp(rate_of(jumping("-> I: 5", "0.01*I"), sense="in the mean"), 0.05)

    @pytest.mark.parametrize("when", [{"rate": 0.01}, {"every": 30}, {"at": [10]}])
    @pytest.mark.parametrize("do", ["-> I: 0.001", "S -> I: 0.001*S", "I = 0.001"])
    def test_imported_cases_never_die_out(self, when, do):
        plant = plant_of("S -> I: 0.1*S*I", "I -> S: 0.5*I", events=[when | {"do": do}])
        cert = ec.certify(plant)
        assert cert.status == "inconclusive" and "imported" in cert.reason

    def test_arrivals_of_susceptibles_leave_no_bound(self):
        plant = plant_of("S -> I: 0.1*S*I", "I -> S: 0.5*I", events=[{"rate": 1, "do": "-> S: 1"}])
        assert ec.certify(plant).status == "inconclusive"


class TestPulses:
    def test_vaccination_is_certified_close_to_its_longest_period_and_not_above(self):
        assert brentq(pulsed_rate, 10, 30) == pytest.approx(21.7006, abs=1e-4)
        assert 0 < rate_of(pulsed(21.65), sense="surely") < pulsed_rate(21.65)
        assert ec.certify(pulsed(21.701)).status == "inconclusive"

    @pytest.mark.parametrize(
        ("plant", "controller"),
        [
            (pulsed(15, incidence="0.3*S*I/N", births="0.02*N"), None),
            (pulsed(15, "S -> R: u*S", inputs={"u": (0, 1)}), ec.SampledFeedback(1, 7, offset=0.5)),
            (pulsed(15, "S -> R: u", inputs=UNBOUNDED), law("0.5*S", period=5)),
            (pulsed(15, events=[{"every": 30, "start": x, "do": "S -> R: 0.5*S"} for x in (5, 20)]), None),
        ],
    )
    def test_the_same_pulses_in_other_words(self, plant, controller):
        assert_sharp(rate_of(plant, controller, "surely"), pulsed_rate(15), share=0.95)

    @pytest.mark.parametrize(
        ("plant", "controller"),
        [
            (pulsed(15, "S -> R: u*S", inputs={"u": (0, 1)}), law("50*I")),
            (pulsed(15, "S -> R: u", inputs=UNBOUNDED), law("0.5*S", period=200)),
            (pulsed(15, "S -> R: u", inputs={"u": (0, 0.01)}), law("0.5*S")),
            (pulsed(15, events=[{"every": 15, "until": 300, "do": "S -> R: 0.5*S"}]), None),
            (pulsed(15, events=[{"every": 15, "do": "S -> R: 0.5*S"}, {"rate": 1, "do": "R -> S: R"}]), None),
            (pulsed(15, events=[{"every": 15, "do": x} for x in ("S -> R: 0.5*S", "R -> S: R")]), None),
        ],
    )
    def test_pulses_that_fade_are_stale_stop_or_are_undone_prove_nothing(self, plant, controller):
        assert ec.certify(plant, controller).status == "inconclusive"

    @pytest.mark.parametrize(
        "options", [{"incidence": "(0.3 + 0.1*dW)*S*I"}, {"incidence": "(0.3 + 0.1*dW)*S*I/N", "births": "0.02*N"}]
    )
    def test_where_noise_moves_the_susceptibles_their_mean_counts(self, options):
        mean = (0.12 - pulsed_rate(21)) / 0.3
        found = rate_of(pulsed(21, **options), sense="almost surely")
        assert found == pytest.approx(pulsed_rate(21) + (0.1 * mean) ** 2 / 2, rel=1e-4)
        assert ec.certify(pulsed(22.5, **options)).status == "inconclusive"

    def test_campaigns_at_random_times_count_by_their_mean(self):
        plant = pulsed(0, events=[{"rate": 0.1, "do": "S -> R: 0.5*S"}])
        assert_sharp(rate_of(plant, sense="almost surely"), 0.12 - 0.3 * 0.02 / 0.07 + 1e-12)

    def test_pulses_that_remove_cases(self):
        cert = proved(pulsed(7, "I -> R: u", inputs=UNBOUNDED), ec.SampledFeedback(0.8, 7), "surely", tau_star=True)
        assert_sharp(cert.values["decay_rate"], -math.log(0.2) / 7 - 0.18)
        assert cert.values["overshoot"] == pytest.approx(5, rel=1e-2) and "tau_star" not in cert.values

    def test_campaigns_in_a_closed_population(self):
        events = [{"at": [10, 40], "do": "S -> R: 0.6*S"}]
        cert = proved(plant_of("S -> I: 0.3*S*I", "I -> R: 0.1*I", x0=SIR_START, events=events), sense="surely")
        rate = cert.values["decay_rate"]
        assert_sharp(rate, 0.1 - 0.3 * 0.16)
        assert cert.values["overshoot"] == pytest.approx(math.exp(0.2 * 10 + 0.02 * 30 + 40 * rate), rel=1e-3)

    def test_the_least_share_to_vaccinate(self):
        events, inputs = [{"at": [10, 40], "do": "S -> R: u*S"}], {"u": (0, 1)}
        plant = plant_of("S -> I: 0.3*S*I", "I -> R: 0.1*I", x0=SIR_START, events=events, inputs=inputs)
        share = ec.SampledFeedback.design(plant, 10, decay_rate=0.01).offset
        assert 0.3 * 0.99 * (1 - share) ** 2 == pytest.approx(0.09, rel=1e-3)

    def test_a_time_that_is_listed_twice_finds_the_held_input_stale(self):
        events, rule = [{"at": [0, 0], "do": "S = u"}], law("0.5*S", period=1)
        plant = plant_of("S -> I: 0.3*S*I", "I -> R: 0.1*I", x0=SIR_START, inputs=UNBOUNDED, events=events)
        assert ec.simulate(plant, rule, times=[0, 20]).states["I"][0, -1] > 0.02
        assert "one time twice" in ec.certify(plant, rule).reason

    def test_a_last_firing_that_misses_until_by_rounding_counts(self):
        plant = plant_of("I -> S: 0.1*I", events=[{"every": 7 / 3, "until": 7, "do": "-> I: 2*I"}])
        assert ec.simulate(plant, times=[0, 8]).states["I"][0, -1] == pytest.approx(0.27 * math.exp(-0.8))
        assert proved(plant, sense="surely").values["overshoot"] == pytest.approx(27, rel=1e-3)

    def test_times_that_differ_by_rounding_have_no_order(self):
        events = [{"at": 0.1 + 0.2, "do": "S -> R: S"}, {"at": 0.3, "do": "R -> S: R"}]
        plant = plant_of("S -> I: 0.3*S*I", "I -> R: 0.1*I", x0=SIR_START, events=events)
        assert ec.simulate(plant, times=[0, 10]).states["I"][0, -1] > 0.05
        assert "only by rounding" in ec.certify(plant).reason

    def test_an_uncertain_period_is_not_covered(self):
        cert = ec.certify(pulsed("T", params={"T": 15}), uncertain={"T": (14, 16)})
        assert cert.status == "inconclusive" and "not uncertain" in cert.reason


class TestStages:
    def test_a_removal_from_the_total_counts_as_a_rate_on_every_stage(self):
        assert staged_rate(0) == pytest.approx(-0.334734, abs=1e-6)
        assert_sharp(rate_of(staged(), law("0.34*I"), "surely"), staged_rate(0.34))
        assert ec.certify(staged(), law("0.32*I")).status == "inconclusive"
        assert_sharp(rate_of(staged(), ec.SampledFeedback(0.4, 0.1), "surely"), staged_rate(0.4), share=0.9)
        least = -staged_rate(0, contact=0.5)
        closed = staged("0.5*S*I/(S + I + R)", x0=None)
        assert least < ec.SampledFeedback.design(closed, 0.1, decay_rate=0).gain < 1.02 * least

    def test_a_proof_that_leans_on_an_emptied_chain_must_be_asked_for_and_says_so(self):
        prompt, slow = (ec.SampledFeedback(0.6, period) for period in (0.1, 50))
        cert = proved(staged(), prompt, "surely", tau_star=True, unaided=True)
        assert "empty" not in str(cert)
        assert_sharp(cert.values["tau_star"], math.log(1 + 0.75 / 0.6) / 0.75, share=0.98)
        assert ec.certify(staged(), slow).status == "inconclusive"
        assert "letting a removal empty" in proved(staged(), slow, "surely", unaided=False).headline

        culled = staged(events=[{"every": 5, "do": "I -> R: 0.001"}])
        assert "letting a removal empty" in proved(culled, prompt, "surely").headline
        assert "unaided=False" in ec.certify(culled, prompt, unaided=True).reason

    def test_with_noise_a_removal_must_be_continuous(self):
        noisy = staged("(0.5 + 0.05*dW)*S*I")
        assert_sharp(rate_of(noisy, law("0.5*I")), staged_rate(0.5), share=0.5)
        assert "apply it continuously" in ec.certify(noisy, ec.SampledFeedback(0.5, 0.5)).reason

    def test_a_capacity_and_a_region_may_name_the_total(self):
        plant, rule = staged("(1 - u)*0.5*S*I", "0.25*I", inputs={"u": (0, 0.8)}), ec.Tiers("I", [0.02], [0, 0.8], 1)
        peak = ec.simulate(plant, rule, t_final=100).states["I"].max()
        assert peak <= ec.certify(plant, rule, capacity={"I": 0.1}).values["least_capacity"]["I"] <= 0.1
        region = ec.certify(plant, law("0.8"), region={"I": (0, 0.5)}).facts.coverage.region
        assert [(each.quantity, each.high) for each in region] == [("I_1", 0.5), ("I_2", 0.5), ("I_3", 0.5)]

    def test_a_capacity_under_a_removal_from_the_chain_names_that(self):
        assert "removed from a chain" in ec.certify(staged(), ec.SampledFeedback(0.6, 0.1), capacity={"I": 0.1}).reason

    def test_rates_and_contacts_have_the_usual_proofs_and_refutations(self):
        isolating, distancing = staged(exit="(0.25 + u)*I"), staged("(1 - u)*0.5*S*I", "0.25*I")
        assert_sharp(rate_of(isolating, law("0.4"), "surely"), staged_rate(0.4))
        assert_sharp(rate_of(distancing, law("0.6"), "surely"), staged_rate(0, contact=0.2))
        assert ec.certify(isolating, law("0.3")).status == "refuted"


class TestWholePeople:
    def test_a_floored_contact_lever_on_late_reports(self):
        rule = ec.SampledFeedback(0.01, 7, offset=0.7)
        cert = proved(people(), rule, "in the mean", observation=ec.Observation(delay=3))
        assert_sharp(cert.values["decay_rate"], 0.1 - 0.3 * 0.3)
        assert "the chance that anyone is still infected" in cert.claim and "mean square" not in str(cert)

    def test_a_rate_lever_with_births(self):
        plant = people("0.3*S*I/N", "(0.1 + u)*I", "-> S: 1", "S ->: 0.01*S")
        assert_sharp(rate_of(plant, law("0.25"), "in the mean"), 0.05)
        assert 0.2 < ec.SampledFeedback.design(plant, 7, decay_rate=0).offset < 0.201

    @pytest.mark.parametrize(
        ("plant", "controller", "cause"),
        [
            (people("0.3*S*I/N", "0.1*I + u", inputs=UNBOUNDED), ec.SampledFeedback(0.5, 1), "nobody to remove"),
            (people("0.0005*S*I", "0.1*I", "-> S: 1", "S ->: 0.01*S"), None, "come and go at random"),
            (people("(0.05 + 0.01*dW)*S*I/N"), None, "white noise"),
            (people(), law("0.6"), "growth rate of 0.014"),
            (people("0.3*S*I/N", "0.1*I", "S -> R: u*S"), law("0.8"), "vaccination does not count"),
        ],
    )
    def test_what_would_hold_only_of_large_counts_is_not_claimed(self, plant, controller, cause):
        cert = ec.certify(plant, controller)
        assert cert.status == "inconclusive" and cause in cert.reason

    def test_a_start_with_part_of_a_person_is_not_covered(self):
        assert not ec.certify(people(x0={"S": 95, "I": 0.5, "R": 0}), law("0.8")).covers_start


def test_a_series_counts_at_its_worst_and_is_never_refuted():
    plant = plant_of("S -> I: m*S*I", "I -> S: 0.1*I + u", inputs=UNBOUNDED, series={"m": {0: 0.2, 10: 0.3, 20: 0.25}})
    cert = proved(plant, law("0.25*I"), "surely")
    assert_sharp(cert.values["decay_rate"], 0.05)
    assert any("least and the greatest" in each for each in cert.assumptions)
    assert ec.certify(plant, law("0.01*I")).status == "inconclusive"


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"events": [{"when": "I < 0.001", "do": "S -> I: 0.1"}]}, "events on a condition"),
        ({"definitions": {"contacts": "past(I, 5)"}}, "delays"),
        ({"equations": {"b": "-b + dW"}, "x0": [0.99, 0.01, 0]}, "equations beside flows"),
    ],
)
@pytest.mark.parametrize("regimes", [None, REGIMES])
def test_other_features_are_turned_down_by_name(options, name, regimes):
    cert = ec.certify(plant_of("S -> I: 0.1*S*I", "I -> S: 0.5*I", regimes=regimes, **options))
    assert cert.status == "inconclusive" and name in cert.reason


@pytest.mark.parametrize(("plant", "name"), [(switching(), "regimes"), (jumping(), "events at random times")])
def test_other_kinds_of_proof_name_what_they_leave_out(plant, name):
    assert name in ec.certify(plant, law("I"), capacity=0.5).reason
    with pytest.raises(ec.DesignError, match=name):
        ec.RelativeTrigger.design(plant, gain=1)


@pytest.mark.parametrize(
    ("plant", "controller", "t_final"),
    [
        (switching(), law("0.3*regime*I"), 30),
        (jumping(), law("0.05*I"), 30),
        (pulsed(15), None, 200),
        (staged(events=[{"every": 5, "do": "I -> R: 0.001"}]), ec.SampledFeedback(0.4, 0.5), 30),
        (people(), law("0.7"), 30),
    ],
)
def test_simulation_stays_under_the_envelope_and_comes_near_it(plant, controller, t_final):
    test = ec.certify(plant, controller, tau_star=False).stress_test(t_final, paths=400)
    assert test.passed and test.own_start and test.worst_ratio > 0.2


def test_the_chance_that_anyone_is_still_infected():
    cert = proved(people(), law("0.9"), "in the mean")
    left = ec.simulate(people(), law("0.9"), times=[0, 50], paths=4000, keep=4000, seed=1).states["I"][:, -1]
    bound = 5 * cert.values["overshoot"] * math.exp(-50 * cert.values["decay_rate"])
    assert 0.4 * bound < np.mean(left > 0) < bound


@pytest.mark.parametrize(
    ("plant", "controller"), [(switching(), law("0.05*I")), (pulsed(12, incidence="(0.3 + 0.2*dW)*S*I"), None)]
)
def test_simulated_paths_fall_at_the_almost_sure_rate(plant, controller):
    rate = rate_of(plant, controller, "almost surely")
    cases = ec.simulate(plant, controller, times=[0, 240, 1200], paths=100, keep=100, seed=1, dt=0.1).states["I"]
    assert np.mean(np.log(cases[:, 1] / cases[:, 2])) / 960 == pytest.approx(rate, rel=0.06)


def test_a_plane_is_certified_or_inconclusive_and_never_refuted():
    plane = ec.SampledFeedback.plane(switching(exit="(0.5 + u)*I"), [0.1, 1], [1, 2])
    assert (plane.status == "certified").all() and np.isnan(plane.tau_fail).all()
    assert (ec.SampledFeedback.plane(switching(), [0.01, 0.1], [1, 2]).status == "inconclusive").all()


CASES = {
    "moments": (switching(), law("0.18*I")),
    "coupled": (switching(), ec.SampledFeedback(0.18, 0.1)),
    "pulses": (pulsed(15), None),
    "averages": (pulsed(20, incidence="(0.3 + 0.1*dW)*S*I"), None),
    "people": (people(), law("0.7")),
}


class TestFiles:
    @pytest.fixture(params=CASES)
    def saved(self, request, tmp_path):
        return ec.certify(*CASES[request.param], tau_star=False).save(tmp_path / "proof.json")

    @staticmethod
    def verifies(path, edit):
        data = json.loads(path.read_text())
        edit(data)
        (edited := path.with_name("edited.json")).write_text(json.dumps(data))
        return ec.load_certificate(edited).verify()

    def test_a_file_verifies_until_its_rate_or_its_plant_is_edited(self, saved):
        def faster(data):
            data["values"]["decay_rate"] = data["evidence"]["proof"]["rate"] = round(
                data["values"]["decay_rate"] * 1.3, 6
            )

        def worse(data):
            data["plant"]["flows"].append("S -> I: 0.05*S*I")

        def with_imports(data):
            data["plant"]["events"] = [*data["plant"].get("events", []), {"rate": 0.01, "do": "S -> I: 1"}]

        assert self.verifies(saved, lambda data: None)
        assert not any(self.verifies(saved, edit) for edit in (faster, worse, with_imports))

    @pytest.mark.parametrize("gain", [0.5, 0.05])
    def test_a_proof_or_refutation_of_a_plant_without_events_fails_with_them(self, gain, tmp_path):
        cert = ec.certify(plant_of("S -> I: 0.3*S*I", "I -> S: 0.1*I + u", inputs=UNBOUNDED), law(f"{gain}*I"))
        path = cert.save(tmp_path / "proof.json")
        assert cert.verify()
        assert not self.verifies(path, lambda data: data["plant"].update(events=[{"every": 1, "do": "I -> S: I"}]))
