""" "Certified" must mean the user's own outbreak. Each claim here is set against a simulation from that start."""

import dataclasses
import json
import math
import warnings
from pathlib import Path

import numpy as np
import pytest

import epictrl as ec
from epictrl.cli import main
from epictrl.controllers.loading import certificate_from_text
from epictrl.plants import IsolationSIR

QUIET = IsolationSIR(sigma=0)
STORED = Path(__file__).parents[1] / "stored" / "format-1" / "certificates"


def sir(infection="0.3*S*I", most=None, start=(0.99, 0.01, 0), recovery="0.1*I + u"):
    return ec.Plant([f"S -> I: {infection}", f"I -> R: {recovery}"], inputs={"u": (0, most)}, infected=["I"], x0=start)


def simulate(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ec.EpictrlWarning)
        return ec.simulate(*arguments, **options)


def test_a_varying_power_of_a_negative_base_takes_both_signs():
    flows = ["S -> I: if((-1)^floor(t/7) < 0, 1.2, 0.2)*S*I", "I -> S: 0.2*I + u"]
    plant, law = (
        ec.Plant(flows, inputs={"u": (0, None)}, infected=["I"], x0=[0.999, 0.001]),
        ec.SampledFeedback(0.15, 0.25),
    )
    assert simulate(plant, law, t_final=196).metrics["final_I"][0] == pytest.approx(0.7022, abs=1e-4)
    assert law.certify(plant).status == "inconclusive"


@pytest.mark.parametrize("sigma", [0, 0.03])
def test_a_bounded_input_covers_a_small_outbreak(sigma):
    cert = ec.SampledFeedback(0.3, 1).certify(sir(f"(0.3 + {sigma}*dW)*S*I", most=0.02))
    assert cert.headline == "certified (region)" and cert.covers_start and cert.verify()
    assert cert.values["exit_risk"] <= (1e-3 if sigma else 0) and cert.stress_test(paths=300).passed


def test_the_chance_of_saturation_is_bounded_and_nearly_sharp():
    """dI = -0.1 I dt + 0.4 I dW ever doubles with the chance 2^-(1 + 0.2/0.16)."""
    plant = ec.Plant(equations={"I": "(0.2 + 0.4*dW)*I - u"}, inputs={"u": (0, 0.6)}, infected=["I"], x0=[1])
    law, truth = ec.Feedback({"u": "0.3*I"}), 2**-2.25
    cert = law.certify(plant, risk=0.25)
    assert truth <= cert.values["exit_risk"] < 1.15 * truth and cert.covers_start
    assert not law.certify(plant, risk=0.05).covers_start
    run = simulate(plant, law, t_final=30, paths=2000, keep=0)
    assert (run.metrics["peak"] > 2).mean() <= cert.values["exit_risk"]


def test_a_start_that_saturates_and_still_ends_is_covered():
    plant, law = sir(most=0.025, start=(0.9, 0.1, 0)), ec.SampledFeedback(0.3, 1)
    run = simulate(plant, law, t_final=150)
    assert run.inputs["u"][0, 0] == 0.025 and run.metrics["peak"][0] == 0.1
    cert = law.certify(plant)
    assert cert.covers_start and cert.values["exit_risk"] == 0 and cert.verify() and cert.stress_test().passed


def test_hidden_cases_that_will_saturate_the_input_are_not_covered(tmp_path, capsys):
    (study := tmp_path / "study.toml").write_text("""
        [plant]
        flows = ["S -> E: 0.6*S*I/N", "E -> I: 0.3*E", "I -> R: 0.2*I + u"]
        definitions = { N = "S + E + I + R" }
        inputs = { u = [0, 100] }
        infected = ["E", "I"]
        x0 = { S = 998900, E = 1000, I = 100, R = 0 }
        [controllers.daily]
        type = "SampledFeedback"
        gain = [[0, 0, 0.6, 0]]
        period = 1
        [simulation]
        t_final = 200
    """)
    loaded = ec.load_study(study)
    assert simulate(loaded.plant, loaded.controller("daily"), t_final=200).metrics["cases"][0] > 930_000
    assert main(["certify", str(study), "--require"]) == main(["certify", str(study), "--stress"]) == 1
    assert "NOT for the plant's own start" in capsys.readouterr().out
    assert main(["run", str(study), "--out", str(tmp_path / "out")]) == 0
    assert "but not for this start" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert not ec.load_results(tmp_path / "out").table.loc["daily", "covers_start"]
    fewer = loaded.plant.with_start(S=999_700, E=200)
    assert loaded.controller("daily").certify(fewer).covers_start
    assert simulate(fewer, loaded.controller("daily"), t_final=200).inputs["u"].max() < 100


def test_a_region_that_every_path_leaves():
    law = ec.SampledFeedback(0.3, 0.25)
    assert simulate(QUIET, law, t_final=200).metrics["final_I"][0] > 0.9
    cert = law.certify(QUIET, region={"S": (0, 1.5)})
    assert not cert.covers_start and cert.values["exit_risk"] == 1 and not cert.stress_test().passed
    assert law.certify(QUIET, region={"S": (0, 1.5)}, t_final=0.3).headline == "certified (region), up to t = 0.3"


@pytest.mark.parametrize(("lowest", "covered"), [(0.9, True), (0.985, False)])
def test_a_region_is_kept_where_the_outbreak_is_too_small_to_leave_it(lowest, covered):
    plant, law = sir("(0.3 + 0.01*dW)*S*I"), ec.SampledFeedback(0.5, 0.5)
    cert = law.certify(plant, region={"S": (lowest, 1)})
    left = (simulate(plant, law, t_final=60, paths=200).metrics["final_S"] < lowest).mean()
    assert cert.covers_start == covered and left <= cert.values["exit_risk"] and (covered or left > 0.05)


def test_a_safe_radius_is_given_only_for_starts_that_it_holds_for():
    capped, law = QUIET.with_bounds(u=(0, 0.2)), ec.SampledFeedback(5 / 3, 0.25)
    crowded = capped.with_start(S=20, I=0.05)
    assert simulate(crowded, law, t_final=0.5).inputs["u"].max() == 0.2
    assert "safe_radius" not in law.certify(crowded).values and not law.certify(crowded).covers_start
    assert law.certify(capped.with_start(I=0.05)).values["safe_radius"] == pytest.approx(0.12)
    assert "safe_radius" not in ec.load_certificate(STORED / "sampled-safe-radius.json").values


def test_a_start_at_the_edge_of_saturation_fails_the_stress_test():
    flows = ["S -> I: (0.3 + 0.15*dW)*S*I/N", "I -> S: 0.1*I + u"]
    plant = ec.Plant(flows, definitions={"N": "S + I"}, inputs={"u": (0, 300)}, infected=["I"], x0=[999_010, 990])
    cert = ec.SampledFeedback(0.3, 1).certify(plant, tau_star=False)
    test = cert.stress_test(paths=300)
    assert not cert.covers_start and not test.passed and "own start" in repr(test)
    assert test.starts[0] == plant.x0 and (test.observed[:, 1] > 0).all()


def test_a_region_for_a_wandering_rate():
    equations = {"I": "(0.3*exp(b) - 0.1)*I - u", "b": "-0.5*b + 0.8*dW"}
    plant = ec.Plant(equations=equations, inputs={"u": (0, None)}, infected=["I"], x0=[0.01, 0])
    cert = ec.SampledFeedback(0.4, 0.5).certify(plant, region={"b": (-0.1, 0.1)})
    assert not cert.covers_start and "dies out" not in cert.claim and not cert.stress_test(paths=200).passed


def test_an_outbreak_that_is_ended_by_emptying_is_not_refuted():
    law = ec.SampledFeedback(5 / 3, 2)
    assert simulate(QUIET, law, t_final=1).metrics["final_I"][0] == 0
    cert = law.certify(QUIET, unaided=True)
    assert cert.status == "inconclusive" and "empties a compartment" in cert.reason and not cert.faults()
    assert law.certify(QUIET, unaided=False).headline == "certified (global), letting a removal empty a compartment"
    flows = ["S -> E: 0.64*S*I", "E -> I: 0.21*E", "I -> R: 0.22*I + u"]
    seir = ec.Plant(flows, inputs={"u": (0, None)}, infected=["E", "I"], x0=[0.99, 0, 0.01, 0])
    laws = {"rare": ec.Feedback({"u": "2*I"}, period=7), "weak": ec.Feedback({"u": "0.1*I"}, period=1)}
    results = ec.compare(seir, laws, t_final=1)
    assert results.table["certificate_of"].tolist() == ["emptying", "convergence"]
    assert "may empty a compartment" in str(results)


@pytest.mark.parametrize("version", [1, 2])
def test_a_witness_must_keep_the_totals_and_no_key_is_ignored(version):
    text = (STORED / "refuted.json").read_text(encoding="utf-8")
    data = json.loads(text if version == 1 else certificate_from_text(text).to_json())
    assert certificate_from_text(json.dumps(data)).verify()
    for people in ({"S": 99, "I": 10, "R": 0}, {"S": 99, "I": 10, "R": 891}, {"S": 9990, "I": 10, "R": 0}):
        edited = certificate_from_text(json.dumps(data | {"plant": data["plant"] | {"x0": people}}))
        assert "does not keep the total" in edited.faults()[0]
    with pytest.raises(ec.InputError, match="unknown field `note`"):
        certificate_from_text(json.dumps(data | {"note": "proved for all"}))


@pytest.mark.parametrize("version", [1, 2])
def test_sentences_are_not_read_and_not_shown_from_a_file(version):
    text = (STORED / "sampled.json").read_text(encoding="utf-8")
    data = json.loads(text if version == 1 else certificate_from_text(text).to_json())
    swapped = [line.replace("true state", "state true") for line in data["assumptions"]]
    cert = certificate_from_text(json.dumps(data | {"assumptions": swapped, "claim": "All is well."}))
    assert swapped != data["assumptions"] and cert.verify()
    assert "All is well" not in str(cert) and "state true" not in str(cert)


@pytest.mark.parametrize("start", [(0.3, 0.01, 0.69), (0.33, 0.02, 0.65)])
def test_immunity_counts(start):
    plant = sir(start=start)
    cert = ec.certify(plant)
    assert cert.covers_start and cert.verify() and cert.values["decay_rate"] <= 0.1 - 0.3 * start[0]
    assert simulate(plant, None, t_final=50).metrics["peak"][0] == start[1]


@pytest.mark.parametrize("noise", ["", " + 0.05*dW"])
def test_a_branching_rate_is_as_good_as_its_factored_form(noise):
    law = ec.SampledFeedback(0.6, 0.5)
    branching = law.certify(sir(f"if(t%7 < 5, (0.5{noise})*S*I, (0.2{noise})*S*I)"), tau_star=False)
    factored = law.certify(sir(f"(if(t%7 < 5, 0.5, 0.2){noise})*S*I"), tau_star=False)
    assert branching.status == "certified" and branching.values == pytest.approx(factored.values)


def test_a_design_with_a_bounded_input_covers_the_start():
    plant = sir(most=0.02)
    law = ec.SampledFeedback.design(plant, period=1, decay_rate=0.05)
    assert law.gain == pytest.approx(0.25, rel=1e-5) and law.certify(plant).covers_start
    assert np.max(simulate(plant, law, t_final=100).states["I"]) == 0.01
    assert math.isclose(law.certify(plant).values["safe_radius"], 0.08, rel_tol=1e-4)


def test_a_start_that_enters_later_under_a_law_of_any_period():
    flows = ["-> S: 0.1", "S ->: 0.1*S", "S -> I: 0.3*(1 - v)*S*I", "I ->: 0.2*I"]
    plant = ec.Plant(flows, inputs={"v": (0, 1)}, infected=["I"], x0=[5, 0.1])
    cert = ec.Feedback({"v": "0.5 + I"}, period=1).certify(plant)
    assert cert.verify() and cert.values["tau_star"] == math.inf and cert.values["entry_time"] > 80


def test_no_safe_radius_where_the_region_can_end_the_claim():
    cert = ec.SampledFeedback(0.3, 1).certify(sir(most=0.02), region={"S": (0.985, 1)})
    assert cert.status == "certified" and "safe_radius" not in cert.values


def test_a_witness_cannot_borrow_from_another_population():
    flows = ["S -> I: 0.0001*S*J", "I -> S: 0.2*I", "M -> J: 0.0001*M*I", "J -> M: 0.2*J"]
    cert = ec.certify(ec.Plant(flows, infected=["I", "J"], x0=[99, 1, 5000, 5000]))
    proof = {"theorem": "growth", "witness": {"state": {"S": "5000", "M": "10000"}}, "weights": [1.4, 1.0]}
    assert cert.covers_start
    assert "keep the total" in dataclasses.replace(cert, evidence={"setting": {}, "proof": proof}).faults()[0]


def test_other_parameter_values_are_named_whatever_the_status():
    law = ec.SampledFeedback(5 / 3, 0.25)
    assert law.certify(QUIET, uncertain={"beta": (0.5, 0.6)}).headline.endswith(
        "NOT for the plant's own parameter values"
    )
    slow = law.replace(period=0.6).certify(QUIET.with_params(beta=3), uncertain={"beta": (0.2, 0.3)})
    assert "tau_star" in slow.values and "The plant's own beta = 3 is not among them." in slow.assumptions


def test_a_drift_that_vanishes_only_as_zero_over_zero_does_not_keep_a_state_positive():
    plant = ec.Plant(
        equations={"S": "-S/(S + R)", "R": "-R/(S + R)", "I": "-(0.1 + S)*I"}, infected=["I"], x0=[0.5, 0.5, 0.01]
    )
    assert simulate(plant, None, t_final=5).metrics["final_I"][0] > 0.2
    assert ec.certify(plant).status == "inconclusive"
    shares = {"S": "-0.05*S*I/(S + I)", "I": "0.05*S*I/(S + I) - 0.1*I"}
    assert ec.certify(ec.Plant(equations=shares, infected=["I"], x0=[99, 1])).covers_start


def test_cases_that_go_negative_on_the_way_in_spoil_a_late_entry():
    equations = {"S": "1 - S", "I": "if(I < 0, 1, -0.1)*I - u"}
    plant = ec.Plant(equations=equations, inputs={"u": (0, 1)}, infected=["I"], x0=[500, 0.5])
    law = ec.Feedback({"u": "if(S > 2, 1, 0.5)*I"}, period=1.5)
    setting = {"totals": [{"states": ["S"], "low": "0", "high": "3/2"}]}
    evidence = {"setting": setting, "proof": {"theorem": "comparison", "weights": [1.0], "rate": 0.1}}
    assert simulate(plant, law, t_final=15).metrics["final_I"][0] < -1000
    assert not law.check(
        ec.Certificate(status="certified", plant=plant, controller=law, evidence=evidence)
    ).covers_start


def test_a_witness_must_be_a_state_that_the_plant_can_have():
    plant = ec.Plant(equations={"S": "-S*(S + 0.5)^2", "I": "(-0.1 - S + if(S >= 0, 0, -5))*I"}, infected=["I"])
    evidence = {"setting": {}, "proof": {"theorem": "growth", "witness": {"state": {"S": "-1/2"}}, "weights": [1.0]}}
    assert "negative" in ec.Certificate(status="refuted", plant=plant, controller=None, evidence=evidence).faults()[0]


@pytest.mark.parametrize("law", ["0.4*min(I, 0.05)", "0.4*I/(1 + I/0.05)", "0.02*tanh(I/0.05)"])
def test_a_law_that_levels_off_is_proved_near_the_start(law):
    rule, small = ec.Feedback({"u": law}, period=1), sir(start=(0.999, 0.001, 0))
    cert = ec.certify(small, rule, tau_star=False)
    assert cert.headline == "certified (region)" and cert.covers_start and cert.verify()
    envelope = 0.001 * cert.values["overshoot"] * math.exp(-30 * cert.values["decay_rate"])
    assert simulate(small, rule, t_final=30).metrics["final_I"][0] <= envelope
    large = sir(start=(0.8, 0.2, 0))
    assert simulate(large, rule, t_final=30).metrics["peak"][0] > 0.2
    assert not ec.certify(large, rule, tau_star=False).covers_start


def test_too_long_a_period_is_not_blamed_on_the_inputs_bound():
    flows = ["S -> E: 0.64*S*I", "E -> I: 0.21*E", "I -> R: 0.22*I + u"]
    plant = ec.Plant(flows, inputs={"u": (0, 0.005)}, infected=["E", "I"], x0=[0.9949, 0.0017, 0.0034, 0])
    assert "Shorten the period" in ec.certify(plant, ec.Feedback({"u": "0.912*I"}, period=2), tau_star=False).reason
    assert ec.certify(plant, ec.Feedback({"u": "0.912*I"}, period=0.25), tau_star=False).covers_start


def test_a_season_does_not_hide_that_the_susceptibles_only_fall():
    plant = sir("0.3*S*I*(1 + 0.2*cos(2*pi*t/30))", start=(0.25, 0.001, 0.749), recovery="0.1*I")
    cert = ec.certify(plant)
    assert cert.covers_start and cert.verify()
    envelope = 0.001 * cert.values["overshoot"] * math.exp(-100 * cert.values["decay_rate"])
    assert simulate(plant, t_final=100).metrics["final_I"][0] <= envelope < 0.001
    assert (
        ec.certify(sir("0.3*S*I*(0.2 + cos(2*pi*t/30))", start=(0.9, 0.1, 0), recovery="0.01*I")).status != "certified"
    )


def test_a_witness_in_a_region_keeps_the_population():
    cert = ec.certify(sir(), region={"S": (0, 0.6)})
    assert cert.status == "refuted" and cert.facts.statement.rest.others == pytest.approx({"S": 0.6, "R": 0.4})
