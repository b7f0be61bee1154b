"""Sampled feedback against closed forms, published values and the simulator."""

import math

import numpy as np
import pytest

import epictrl as ec
from epictrl.plants import IsolationSIR

SHARP = math.log(1 + 0.3 / (5 / 3)) / 0.3


def retyped(scale, noise):
    return ec.Plant(
        [
            "Ill -> Immune: 0.1*Ill + ward",
            f"Well -> Ill: Ill*Well*(0.3 + {noise}*dW1)/people",
            "-> Well: people",
            *(f"{name} ->: {name}/5" for name in ("Well", "Ill", "Immune")),
        ],
        params={"people": scale},
        inputs={"ward": (0, None)},
        infected=["Ill"],
    )


def test_the_sharp_limit_without_noise(quiet_certificate):
    cert = quiet_certificate
    assert (cert.status, cert.scope) == ("certified", "global") and cert.verify()
    assert SHARP - 1e-8 < cert.values["tau_star"] <= SHARP
    assert cert.values["decay_rate"] == pytest.approx(5 / 3 - 1.2, rel=1e-8)
    assert cert.values["tau_fail"] == pytest.approx(math.log((5 / 3 + 1.2) / (5 / 3 - 1.2)) / 1.2, rel=1e-6)
    printed = [
        cert.published[f"tau_star{end}"] for end in ("", "_corrected", "_best_epsilon", "_corrected_best_epsilon")
    ]
    assert printed == pytest.approx([0.0635902, 0.0858620, 0.0710756, 0.0933662], rel=1e-5)


def test_the_limit_with_noise(noisy_certificate):
    cert = noisy_certificate
    assert (cert.status, cert.scope) == ("certified", "global") and cert.verify()
    assert 0.49 <= cert.values["tau_star"] < cert.values["tau_fail"] == pytest.approx(0.525007, abs=1e-6)
    assert cert.published["log10_tau_star_noisy"] == pytest.approx(-50.306, abs=1e-3)
    assert cert.published["log10_tau_star_noisy_corrected"] == pytest.approx(-270.112, abs=1e-3)


@pytest.mark.parametrize(("scale", "noise", "least"), [(1, 0, SHARP - 1e-8), (1e6, 0, SHARP - 1e-8), (1e6, 0.15, 0.49)])
def test_names_and_units_do_not_matter(scale, noise, least):
    cert = ec.SampledFeedback(5 / 3, 0.6).certify(retyped(scale, noise), epsilon=0.8, unaided=True)
    assert cert.status == "inconclusive" and not cert.verify() and not cert.faults()
    assert least <= cert.values["tau_star"] <= SHARP
    assert cert.published["tau_star"] == pytest.approx(0.0635902, rel=1e-5)


def test_the_same_plant_as_equations():
    equations = {"S": "1 - 0.3*S*I - 0.2*S", "I": "(0.3*S - 0.3)*I - u"}
    cert = ec.SampledFeedback(5 / 3, 0.5).certify(ec.Plant(equations=equations, inputs=["u"], infected=["I"]))
    assert cert.scope == "global" and cert.values["tau_star"] == pytest.approx(SHARP)


def test_the_linear_benchmark(linear):
    cert = ec.SampledFeedback([[-3.75, -11.5]], 1.73).certify(linear)
    assert cert.status == "refuted" and cert.verify()
    assert 1.72 <= cert.values["tau_star"] <= 1.729414 <= cert.values["tau_fail"] <= 1.729416


@pytest.mark.parametrize(("gain", "sigma"), [(0.3, 0), (0.3, 0.15), (-2, 0)])
def test_a_weak_gain_is_refuted(gain, sigma):
    cert = ec.SampledFeedback(gain, 0.024).certify(IsolationSIR(sigma=sigma))
    assert cert.status == "refuted" and cert.verify() and "S = 5" in cert.claim


def test_a_limited_flow_keeps_an_unstable_linearisation_from_refuting(noisy_certificate):
    assert ec.SampledFeedback(5 / 3, 2).certify(noisy_certificate.plant).status == "inconclusive"


def test_seir_without_noise(seir):
    cert = ec.SampledFeedback([[0, 0, 0.5, 0]], 1).certify(seir)
    assert cert.values["tau_star"] == pytest.approx(math.log(1.4) / 0.2)
    assert cert.values["decay_rate"] == pytest.approx(0.1)  # the roots of (s + 0.3)(s + 0.7) = 0.12
    assert cert.stress_test().passed


def test_a_gain_that_drains_an_empty_compartment(seir):
    controller = ec.SampledFeedback(0.5, 1)
    assert "unaided=False" in controller.certify(seir, unaided=True).reason
    cert = controller.certify(seir, tau_star=False)
    assert cert.verify() and cert.status == "certified" and "non-negative" not in cert.claim
    assert cert.claim == controller.certify(seir, unaided=False, tau_star=False).claim and cert.stress_test().passed
    assert "non-negative" in ec.SampledFeedback(0.2, 0.5).certify(seir).claim
    assert ec.SampledFeedback(0.01, 1).certify(seir).status == "refuted"


def test_isolation_that_works_by_emptying_a_compartment_is_not_refuted():
    """Counting the isolated makes the linearised loop unstable, but only by taking I below 0."""
    flows = ["S -> I: 0.5*S*I", "I -> Q: u", "I -> R: 0.2*I", "Q -> R: 0.1*Q"]
    plant = ec.Plant(flows, inputs={"u": (0, None)}, infected=["I", "Q"], x0=[0.99, 0.01, 0, 0])
    controller = ec.SampledFeedback(0.6, 0.3)
    assert ec.simulate(plant, controller, t_final=100).metrics["final_Q"][0] < 1e-5
    cert = controller.certify(plant)
    assert cert.status == "inconclusive" and "I in proportion to Q" in cert.reason and "matrix gain" in cert.reason


def test_negative_cases_may_not_cancel_an_untreated_epidemic():
    """Without limits the loop is stable, since I turns negative and offsets A. With them, A alone keeps it going."""
    plant = ec.Plant(
        ["S -> A: S*(A + I)", "A -> R: 0.3*A", "A -> I: 0.3*A", "I -> R: I + u"],
        inputs={"u": (0, None)},
        infected=["A", "I"],
        x0={"S": 1, "A": 1e-6, "I": 0, "R": 0},
    )
    assert np.linalg.eigvals([[0.4, 1], [0.3 - 3, -1 - 3]]).real.max() < 0
    for controller in (ec.SampledFeedback(3, 0.05), ec.RelativeTrigger(3, 0.05)):
        assert controller.certify(plant).status != "certified"
    assert ec.SampledFeedback(3, 0.05).certify(plant, unaided=False).status != "certified"


def test_noise_that_does_not_vanish_at_the_boundary():
    plant = ec.plants.VaccinationSEIAR()
    cert = ec.SampledFeedback([[2.0 * (name == "I") for name in plant.states]], 0.5).certify(plant, tau_star=False)
    assert (cert.status, cert.scope) == ("certified", "global")
    assert cert.stress_test(t_final=5, paths=200).passed


@pytest.mark.parametrize(("stages", "scope"), [(["I"], "global"), (["E", "I"], "region")])
def test_noise_on_recovery_is_limited_by_the_recovered(stages, scope):
    flows = [f"S -> {stages[0]}: 0.4*S*I", *["E -> I: 0.5*E"] * (len(stages) - 1), "I -> R: (0.1 + 0.3*dW)*I + u"]
    plant = ec.Plant(flows, inputs={"u": (0, None)}, infected=stages, x0=[1, *[0] * len(stages), 0])
    cert = ec.SampledFeedback([[0.6 * (x == "I") for x in plant.states]], 0.5).certify(plant, tau_star=False)
    assert (cert.status, cert.scope) == ("certified", scope) and cert.stress_test(t_final=5, paths=300).passed


def test_numbers_that_overflow_the_search():
    assert "overflow" in ec.RelativeTrigger(2, 1e300).certify(IsolationSIR()).reason
    assert ec.SampledFeedback(1e300, 1).certify(IsolationSIR(), tau_star=False).status == "inconclusive"


def test_two_inputs_and_two_noises():
    plant = ec.Plant(
        ["S -> I: (0.3 + 0.1*dW1)*S*I", "S -> J: (0.4 + 0.2*dW2)*S*J", "I -> R: 0.1*I + u", "J -> R: 0.1*J + v"],
        inputs={"u": (0, None), "v": (0, 2)},
        infected=["I", "J"],
        x0={"S": 1, "I": 0, "J": 0, "R": 0},
    )
    cert = ec.SampledFeedback([[0, 0.5, 0, 0], [0, 0, 0.5, 0]], 0.5).certify(plant, tau_star=False)
    assert cert.scope == "global" and 0.15 < cert.values["decay_rate"] <= 0.5 - 0.3 - 0.2**2 / 2


def test_saturation_narrows_the_scope():
    controller = ec.SampledFeedback(5 / 3, 0.25)
    assert controller.certify(IsolationSIR(sigma=0).with_bounds(u=(0, 7))).scope == "global"
    capped = IsolationSIR(sigma=0).with_bounds(u=(0, 0.1))
    cert = controller.certify(capped)
    assert cert.scope == "region" and cert.values["safe_radius"] == pytest.approx(0.06, rel=1e-6)
    assert ec.simulate(capped, controller, t_final=60).metrics["final_I"][0] > 1


def test_a_region_and_the_start_widen_or_narrow_the_box():
    plant, controller = IsolationSIR(sigma=0), ec.SampledFeedback(5 / 3, 0.25)
    cert = controller.certify(plant, region={"S": (0, 3)})
    assert cert.scope == "region" and cert.values["decay_rate"] == pytest.approx(5 / 3 - 0.6)
    wide = controller.certify(plant, region={"S": (0, 10)})
    assert wide.covers_start and "S <= 5" in wide.assumptions[0]  # the gain is too weak for S = 10
    assert "S <= 6." in controller.certify(plant.with_start([6, 1, 0])).assumptions[0]
    assert "finite time" in controller.certify(plant.with_start([60, 1, 0])).assumptions[0]


def test_a_closed_population_is_refuted_at_the_size_that_the_region_gives():
    plant = ec.Plant(["S -> I: 0.5*S*I", "I -> R: 0.1*I + u"], inputs={"u": (0, None)}, infected=["I"])
    verdicts = [ec.SampledFeedback(0.2, 1).certify(plant, {"S": (0, most)}).status for most in (0.5, 1)]
    assert verdicts == ["certified", "refuted"]


def test_whole_intervals_of_parameters():
    plant, controller = IsolationSIR(sigma=0), ec.SampledFeedback(5 / 3, 0.25)
    cert = controller.certify(plant, uncertain={"beta": (0.25, 0.35), "mu": (0.05, 0.2)})
    assert cert.values["decay_rate"] == pytest.approx(5 / 3 - (1.75 - 0.25))
    assert cert.values["tau_star"] == pytest.approx(math.log(1 + 0.4 * 0.6) / 0.4)
    assert controller.certify(plant, uncertain={"beta": (0.25, 0.4)}).status == "refuted"
    assert "mean square" in controller.certify(plant, uncertain={"sigma": (0, 0.1)}, tau_star=False).claim


def test_a_worst_case_inside_the_interval_is_not_missed():
    plant = ec.Plant(equations={"x": "(1 - 4*(p - 0.5)^2)*x + u"}, params={"p": 0}, inputs=["u"])
    assert ec.SampledFeedback([[-0.5]], 0.1).certify(plant, uncertain={"p": (0, 1)}).status == "inconclusive"


@pytest.mark.parametrize(
    "incidence", ["0.15*S*I/N", "0.15*S*I/763", "S*(1 - exp(-0.15*I/763))", "0.1*(1 + 0.5*sin(t))*S*I/N"]
)
def test_a_weekly_rule_on_a_closed_population(incidence):
    plant = ec.Plant(
        [f"S -> I: {incidence}", "I -> R: 0.1*I", "I -> R: u"],
        definitions={"N": "S + I + R"},
        inputs={"u": (0, None)},
        infected=["I"],
        x0=[762, 1, 0],
    )
    cert = ec.SampledFeedback(0.08, 7).certify(plant)
    assert cert.scope == "global" and cert.values["decay_rate"] == pytest.approx(0.03)
    assert cert.values["tau_star"] == pytest.approx(10 * math.log(1 + 0.1 / 0.08))


def grouped(count, sigma):
    one = ec.Plant(
        ["S -> I: (0.1 + sigma*dW)*S*I/N", "I -> R: 0.2*I + u"],
        params={"sigma": sigma},
        definitions={"N": "S + I + R"},
        inputs={"u": (0, None)},
        infected=["I"],
    )
    contacts = np.random.default_rng(5).uniform(1, 9, (count, count)).round(1) / count
    contacts = (contacts + contacts.T) / 2
    plant = ec.stratify(one, count, contacts, rows="participants", x0={"S": 990, "I": 10, "R": 0})
    return plant, np.array([[name == f"I[{i}]" for name in plant.states] for i in range(count)], float), contacts


def test_groups_reach_the_threshold_of_their_contact_matrix():
    plant, own_cases, contacts = grouped(4, 0)
    cert = ec.SampledFeedback(0.6 * own_cases, 1).certify(plant)
    assert cert.values["decay_rate"] == pytest.approx(0.8 - 0.1 * np.linalg.eigvalsh(contacts)[-1])


def test_too_large_a_certificate_is_declined_before_any_solver_runs(monkeypatch):
    monkeypatch.delattr("epictrl.certificates.search.lmi.find")
    plant, own_cases, _ = grouped(9, 0.01)
    for controller in (ec.SampledFeedback(own_cases, 1), ec.RelativeTrigger(own_cases, 0.1)):
        assert "too large to attempt" in controller.certify(plant).reason


@pytest.mark.parametrize(
    ("flow", "options", "gain", "cause"),
    [
        ("-> I: 0.01", {}, 1, "does not vanish"),
        ("I -> R: 0.1*dW", {}, 1, "noise of I"),
        ("S -> I: 0.01*I", {}, 1, "draw on S"),
        ("S -> I: S*I^0.5", {}, 1, "no bound"),
        ("R -> S: R", {"demographic_noise": True}, 1, "Demographic"),
        ("R -> S: R", {"x0": None}, 1, "region="),
        ("R -> S: R", {"inputs": {"u": (0.1, 1)}}, 1, "exclude 0"),
        ("R -> S: R", {}, [[1, 1, 0]], "reads S"),
    ],
)
def test_what_the_proofs_do_not_cover_is_inconclusive(flow, options, gain, cause):
    arguments = {"inputs": {"u": (0, None)}, "infected": ["I"], "x0": [1, 0, 0], **options}
    plant = ec.Plant(["S -> I: 0.3*S*I", "I -> R: 0.1*I + u", flow], **arguments)
    cert = ec.SampledFeedback(gain, 0.1).certify(plant, unaided=True)
    assert cert.status == "inconclusive" and cause in cert.reason


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": {"s": (0, 1)}}, "Did you mean 'S'"),
        ({"region": {"S": (2, 1)}}, "empty range"),
        ({"uncertain": {"bta": (0, 1)}}, "Did you mean 'beta'"),
        ({"uncertain": {"beta": (0, None)}}, "finite ends"),
        ({"uncertain": {"beta": 0.3}}, "pair"),
        ({"solver": "mosek"}, "CLARABEL"),
        ({"epsilon": 1}, "between 0 and 1"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ec.InputError, match=message):
        ec.SampledFeedback(2, 0.1).certify(IsolationSIR(), **options)
