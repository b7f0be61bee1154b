"""The display of a plant, the summary, scans, plots and the command."""

import matplotlib.mathtext
import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx

from epictrl import plants
from epictrl.analysis import AmplitudeEquation, analyse, phase_portrait, scan_threshold
from epictrl.cli import main
from epictrl.errors import EpictrlWarning, InputError
from epictrl.model import Plant
from epictrl.model.display import expression_latex, expression_text, plant_latex

STUDY = """
[plant]
flows = ["S -> I: (0.5 + sigma*dW)*S*I", "I -> S: 45*I"]
params = { sigma = 0.01 }
infected = ["I"]

[simulation]
x0 = { S = 90, I = 10 }
t_final = 6
paths = 200
"""


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_a_plant_prints_as_its_equations():
    text = str(plants.IsolationSIR())
    assert "dS = (Lambda - gamma*S - beta*S*I) dt - sigma*S*I dW" in text
    assert "u >= 0" in text and "sigma=0.15" in text
    assert r"dR &= \left(\mu I - \gamma R\right) \,dt" in plants.IsolationSIR()._repr_latex_()


@pytest.mark.parametrize(
    "text",
    [
        "0.3*(1 - k_1)*S^0.9*I[0]/(S + I[0])",
        "-S/3 - 1e-9*β/(2*S)",
        "min(S, 2)^2 - if(S > 1, -S, exp(-t))",
        "-(S - β)^2",
    ],
)
def test_what_is_shown_reads_back_and_typesets(text):
    plant = Plant(["S -> I[0]: S"], params={"k_1": 1, "β": 2})
    expression = plant.parse(text)
    assert plant.parse(expression_text(expression, plant.states)) == expression
    assert matplotlib.mathtext.MathTextParser("path").parse(f"${expression_latex(expression)}$").width > 0


def test_a_large_plant_is_cut_short_in_a_notebook(grouped_seir):
    plant = grouped_seir(np.ones((7, 7)), np.ones(7))
    assert "and more" in plant_latex(plant)
    assert "dR6 = " in str(plant)


def test_the_summary_tells_noise_from_backward_bifurcation():
    assert "because of the noise" in analyse(plants.LogisticSI(beta=0.6)).verdict
    found = analyse(Plant(["S -> I: (0.1 + 3*I)*S*I", "I -> S: I/2"], infected=["I"]), [0.9, 0.1])
    assert found.r0 == approx(0.2)
    assert "can still persist" in found.verdict
    assert [label for label, _ in found.rows].count("Endemic state") == 2


def test_the_summary_of_a_plant_without_thresholds_says_why():
    found = analyse(Plant(equations={"x1": "x2", "x2": "-x1 - x2"}))
    assert found.r0 is None and found.equilibria[0].stable
    assert "no infected compartments" in str(found)
    assert "depend on t" in str(analyse(Plant(["S -> I: t*S*I"], infected=["I"])))


def test_a_curve_finds_the_critical_coverage(ax):
    scan = scan_threshold(plants.VaccinationSIR(), {"p": np.linspace(0, 1, 5)})
    assert plants.VaccinationSIR(p=scan.crossings[0]).thresholds()["R0"] == approx(1)
    assert scan.plot(ax).lines[0].get_ydata() == approx(scan.values)


def test_a_map_has_an_axis_for_each_parameter(ax):
    grid = {"p": [0, 0.2, 0.9], "sigma": [0, 0.03]}
    general = scan_threshold(plants.VaccinationSIR(), grid, "R_S")
    closed = scan_threshold(plants.VaccinationSIR(), grid, lambda plant: plant.thresholds()["R_S"])
    assert general.values == approx(closed.values)
    assert general.values[2, 0] == approx(plants.VaccinationSIR(p=0.9).thresholds()["R0"])
    assert (general.plot(ax).get_xlabel(), ax.get_ylabel()) == ("p", "sigma")


def test_a_scan_survives_undefined_points_but_not_mistakes(closed_sir):
    with pytest.warns(EpictrlWarning, match="1 of 2 points"):
        assert scan_threshold(closed_sir, {"gamma": [0, 1]}, x0=[1, 0, 0]).values == approx([np.nan, 0.5], nan_ok=True)
    with pytest.raises(InputError, match="Did you mean 'gamma'"):
        scan_threshold(closed_sir, {"gama": [0, 1]})
    with pytest.raises(InputError, match="Give x0"):
        scan_threshold(closed_sir, {"gamma": [1, 2]})


def test_the_paths_of_a_portrait_keep_the_first_integral(closed_sir, ax):
    phase_portrait(closed_sir, x0=[0.99, 0.01, 0], ax=ax)
    paths = [line.get_xydata() for line in ax.lines if len(line.get_xdata()) > 1]
    assert len(paths) > 8
    for susceptible, infected in (path.T for path in paths):
        assert np.ptp(susceptible + infected - np.log(susceptible) / 2) < 1e-4
        assert (susceptible + infected).max() <= 1 + 1e-9


def test_a_label_stays_text(ax):
    AmplitudeEquation(-0.6, -0.2, 0.1, 2).plot(ax, label=r"$\nonsense$")
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_texts()[0].get_text() == r"\$\nonsense\$"


def test_the_command_prints_and_draws(tmp_path, capsys):
    (tmp_path / "sis.toml").write_text(STUDY)
    options = ["--vary", "sigma=0:0.05:21", "--quantity", "almost_sure", "--long-run", "--out", str(tmp_path / "out")]
    assert main(["analyse", str(tmp_path / "sis.toml"), *options]) == 0
    shown = capsys.readouterr().out
    assert "1.111111" in shown and "S = 90, I = 10: stable" in shown and "near sigma = 0.0316" in shown
    assert (tmp_path / "out" / "analysis.txt").read_text() in shown
    drawn = {path.stem.removeprefix("analysis_") for path in (tmp_path / "out").glob("*.png")}
    assert drawn == {"phase_portrait", "threshold", "density", "extinction"}


def test_the_command_shows_a_papers_thresholds(tmp_path, capsys):
    (tmp_path / "cai.toml").write_text('[plant]\nmodel = "LogisticSI"\n')
    assert main(["analyse", str(tmp_path / "cai.toml")]) == 0
    assert "Theorem 4, (3.33)" in capsys.readouterr().out


@pytest.mark.parametrize(
    "vary", ["sigma", "sigma=1", "sigma=1:0", "sigma=0:inf", "sigma=0:1:1e9", "sigma=0:1:2.5", "s=0:1"]
)
def test_a_bad_range_is_refused_before_any_output(vary, tmp_path, capsys):
    (tmp_path / "sis.toml").write_text(STUDY)
    assert main(["analyse", str(tmp_path / "sis.toml"), "--vary", vary]) == 2
    shown = capsys.readouterr()
    assert not shown.out and "sigma" in shown.err
