"""Only a proof of stability may read as one."""

import pytest

import epictrl as ec
from epictrl.plotting import table_plots

PLAN = """
[controllers.plan]
type = "PontryaginSweep"
cost = "I + u^2"
bounds = { u = [0, 0.01] }

[sweep]
"sampled.period" = [0.25, 0.3]
"""
CERTIFYING = {"certify = false": "", "sigma = 0.15": "sigma = 0"}


def test_a_plans_necessary_conditions_do_not_read_as_stability(write_study, command, tmp_path, monkeypatch):
    filled, points = set(), table_plots._points

    def noting(ax, x, y, status, index, **options):
        filled.update([index] * ("certified" in set(status)))
        points(ax, x, y, status, index, **options)

    monkeypatch.setattr(table_plots, "_points", noting)
    monkeypatch.setattr("epictrl.studies.report.figures._courses", lambda *_: ())
    result = command("run", write_study(PLAN, CERTIFYING), "--out", tmp_path / "out")
    assert result.status == 0, result.err
    lines = [line for line in result.out.splitlines() if line.startswith(("plan ", "“plan”"))]
    assert any(line.endswith("necessary conditions only") for line in lines)
    assert not any("certified" in line for line in lines)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    for text in (" ".join(result.out.split()), page):
        assert "Certified: “sampled”." in text
        assert "no proof of stability or extinction: “plan”." in text
    assert page.count('class="status certified"') == 1
    assert filled == {1}
    table = ec.load_results(tmp_path / "out").table
    assert "necessary conditions only" in command("verify", tmp_path / "out" / table["certificate_file"][2]).out
    assert list(table["certificate_of"][:3]) == ["", "convergence", "necessary conditions"]


def test_a_plan_does_not_meet_a_demand_for_a_proof(write_study, command):
    path = write_study(PLAN, CERTIFYING)
    assert command("certify", path, "--require", "--controller", "sampled").status == 0
    result = command("certify", path, "--require", "--controller", "plan")
    assert result.status == 1
    assert "necessary conditions only" in result.out


def test_nor_does_it_meet_the_constraint_certified(decay):
    plan = ec.Design(ec.PontryaginSweep, cost="I + w*u^2", bounds={"u": (0, 0.01)}, params={"w": 1})
    with pytest.raises(ec.DesignError, match="not one of stability"):
        ec.tune(decay, plan, {"w": (1, 2)}, "burden", t_final=1, paths=4, constraints="certified", evaluations=20)


def test_a_bound_about_a_set_point_says_so(sir):
    sir = sir.with_params(sigma=0)
    fuzzy = ec.FuzzySlidingMode.design(sir, sector={"S": 0.8})
    result = ec.compare(sir, {"fuzzy": fuzzy}, t_final=1, paths=4)
    assert result.table.loc["fuzzy", "certificate_of"] == "set point"
    assert "certified (region, set point)" in str(result)


def test_a_claim_that_leaves_out_the_start_is_no_proof_of_the_run():
    plant, law = ec.plants.IsolationSIR(sigma=0).with_bounds(u=(0, 0.3)), ec.SampledFeedback(5 / 3, 0.1)
    inside, outside = (ec.compare(plant.with_start(I=cases), {"law": law}, t_final=1) for cases in (0.01, 0.6))
    assert [each.table.loc["law", "certificate_omits"] for each in (inside, outside)] == ["", "start"]
    assert "not for this" not in str(inside)
    assert "certified (region), but not for this start" in str(outside)
    with pytest.raises(ec.DesignError):
        ec.tune(plant, law, {"period": (0.1, 0.2)}, "burden", t_final=1, constraints="certified", evaluations=20)
