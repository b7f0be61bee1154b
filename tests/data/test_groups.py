"""Stratified plants against hand-written equations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epictrl as ec
from epictrl.errors import EpictrlWarning, InputError
from epictrl.model import evaluate, symbol
from epictrl.model.groups import stratify

pytestmark = pytest.mark.filterwarnings("error::epictrl.errors.EpictrlWarning")

ITALY = Path(__file__).parents[3] / "shared/data/prem2021_ITA_all_16x16.csv"
CONTACTS = np.array([[2.0, 1.0], [4.0, 3.0]])
SIZES = np.array([900.0, 100.0])
START = {"S": [899, 100], "I": [1, 0], "R": 0}
SIR = ec.Plant(
    ["S -> I: beta*S*I/N", "I -> R: gamma*I + u"],
    params={"beta": 0.1, "gamma": 0.2},
    definitions={"N": "S + I + R"},
    inputs={"u": (0, None)},
    infected=["I"],
)


def two_groups(plant=SIR, contacts=CONTACTS, groups=2, **options):
    return stratify(plant, groups, contacts, **{"rows": "participants", **options})


def matrix_of(plant, size=2):
    return np.array([[plant.params[f"C[{i},{j}]"] for j in range(size)] for i in range(size)])


def values_at(expressions, plant, point):
    names = (*plant.states, *plant.inputs)
    return np.array(evaluate(expressions, plant.param_values | dict(zip(map(symbol, names), point, strict=True))))


def test_attack_rates_match_a_hand_written_model():
    def attack_rates(contacts):
        def rates(_, x):
            infections = 0.1 * x[:2] * (contacts @ (x[2:] / SIZES))
            return np.concatenate([-infections, infections - 0.2 * x[2:]])

        return 1 - solve_ivp(rates, (0, 400), [899, 100, 1, 0], rtol=1e-11, atol=1e-12).y[:2, -1] / SIZES

    run = ec.simulate(two_groups(x0=START), None, t_final=400)
    found = 1 - run.metrics.loc[0, ["final_S[0]", "final_S[1]"]].to_numpy(float) / SIZES
    np.testing.assert_allclose(found, attack_rates(CONTACTS), rtol=1e-6)
    assert np.abs(found - attack_rates(CONTACTS.T)).max() > 0.1


def test_r0_is_the_spectral_radius_with_rates_by_group():
    plant = two_groups(x0=START, params={"gamma": [0.2, 0.1]})
    generation = 0.1 * CONTACTS * np.outer(SIZES, 1 / SIZES) / [0.2, 0.1]
    assert ec.r0(plant) == pytest.approx(np.abs(np.linalg.eigvals(generation)).max())


@pytest.mark.parametrize(
    ("rate", "options", "expected"),
    [
        ("b*(1 - u)*S*(I + 0.5*A)/N", {}, lambda S, I, A, u, b, N: b * (1 - u) * S * (CONTACTS @ ((I + A / 2) / N))),
        ("force*S", {}, lambda S, I, A, u, b, N: b * S * (CONTACTS @ (I / N))),
        ("(b*I/N + 1e-3)*S", {}, lambda S, I, A, u, b, N: b * S * (CONTACTS @ (I / N)) + S / 1000),
        ("b*S*I/N", {"mixing": "b*I/N"}, lambda S, I, A, u, b, N: S * (CONTACTS @ (b * I / N))),
        ("exp(1)*S*I/N", {"mixing": "I"}, lambda S, I, A, u, b, N: np.e * S / N * (CONTACTS @ I)),
        ("b*S*I/(S + I + A)", {}, lambda S, I, A, u, b, N: b * S * (CONTACTS @ (I / (S + I + A)))),
    ],
)
def test_each_factor_goes_to_the_right_group(rate, options, expected):
    base = ec.Plant(
        [f"S -> I: {rate}", "I -> A: I"],
        params={"b": 1, "N": 1},
        definitions={"force": "b*I/N"},
        inputs=["u"],
        infected=["I", "A"],
    )
    b = np.array([0.3, 0.7])
    plant = two_groups(base, params={"b": b, "N": SIZES}, **options)
    point = np.random.default_rng(0).uniform(0.1, 0.9, (4, 2))
    np.testing.assert_allclose(-values_at(plant.drift[:2], plant, point.ravel()), expected(*point, b, SIZES))


def test_inputs_and_noises_are_by_group_unless_shared():
    base = ec.Plant(["S -> I: (1 - u)*(1 + 0.5*dW)*S*I", "I ->: v*I"], inputs={"u": (0, 1), "v": (0, 2)}, infected="I")
    apart, together = two_groups(base), two_groups(base, shared=["u", "dW"])
    assert (apart.inputs, apart.noises) == (("u[0]", "u[1]", "v[0]", "v[1]"), ("dW[0]", "dW[1]"))
    assert together.bounds == {"u": (0, 1), "v[0]": (0, 2), "v[1]": (0, 2)}
    noise = values_at(together.diffusion[2:, 0], together, [0.9, 0.8, 0.1, 0.2, 0.5, 0, 0])
    np.testing.assert_allclose(noise, 0.25 * np.array([0.9, 0.8]) * (CONTACTS @ [0.1, 0.2]))


def test_sizes_split_the_plants_own_start():
    plant = two_groups(SIR.with_start([0.99, 0.01, 0]), groups=["young", "old"], sizes={"old": 100, "young": 900})
    np.testing.assert_allclose(plant.start(), [891, 99, 9, 1, 0, 0])
    assert ec.Plant(**plant.to_dict()) == plant


def test_orientation_is_stated_and_checked():
    assert two_groups(contacts=CONTACTS.T, rows="contacts", x0=START) == two_groups(x0=START)
    with pytest.warns(EpictrlWarning, match="looks transposed.*rows='contacts'"):
        two_groups(contacts=CONTACTS.T, x0=START)


def test_a_count_where_a_share_is_expected_is_warned_of():
    base = ec.Plant(["S -> I: 0.1*S*I", "I -> R: I"], infected=["I"])
    with pytest.warns(EpictrlWarning, match="not divided by the size"):
        implicit = two_groups(base, x0=START)
    assert two_groups(base, x0=START, mixing="I") == implicit


@pytest.mark.parametrize(
    "content",
    [
        "2,1\n4,3\n",
        "\ufeff2,0;1,0\r\n4,0;3,0\r\n",
        "2.0e+00 1.0e+00\n4.0e+00 3.0e+00\n",
        "Daily contacts\n\nyoung,old\n2,1\n4,3\n",
        ",0,1\n0,2,1\n1,4,3\n",
        "age\tOld\tYoung\nOld\t3\t4\nYoung\t1\t2\n",
        '"old","young"\n"young",1,2\n"old",3,4\n',
        "young,2,1,\nold,4,3,\n",
        "old,young\n3,4\n1,2\n",
        "# old,young\n3,4\n1,2\n",
        ",young,old,remarks\nyoung,2,1,at school\nold,4,3,\n",
        "note,age,young,old\na,old,4,3\nb,young,2,1\n",
        "old,young,age\n1,2,young\n3,4,old\n",
        ",age,young,old\n0,old,4,3\n1,young,2,1\n",
        ",old,young,Total\nold,3,4,7\nyoung,1,2,3\nTotal,4,6,10\n",
        "Rows,2\n,old,young\n,per day,per day\nold,3,4\nyoung,1,2\n",
        '"","V1","V2"\n"1",2,1\n"2",4,3\n',
    ],
)
def test_a_matrix_however_it_was_saved(tmp_path, content):
    (tmp_path / "c.csv").write_text(content, encoding="utf-8")
    np.testing.assert_array_equal(matrix_of(two_groups(SIR, tmp_path / "c.csv", ["young", "old"])), CONTACTS)


def test_a_labelled_frame_is_put_in_the_groups_order():
    frame = pd.DataFrame([[3, 4], [1, 2]], index=["old", "young"], columns=["old", "young"])
    np.testing.assert_array_equal(matrix_of(two_groups(SIR, frame, ["young", "old"])), CONTACTS)


@pytest.mark.parametrize(
    ("side", "top"),
    [
        (["0-4", "18+", "5-17"], ["X0.4", "X18.", "X5.17"]),
        (["0–4", "18+", "5–17"], ["0–4", "18+", "5–17"]),
        (["[0,5)", "[18,Inf)", "[5,18)"], ["00-04 years", "18 and over", "5 to 17"]),
        (["0", "18", "5"], ["0", "18", "5"]),
    ],
)
@pytest.mark.parametrize("as_file", [True, False])
def test_labels_are_matched_however_they_are_spelled(tmp_path, side, top, as_file):
    frame = pd.DataFrame([[1, 3, 2], [7, 9, 8], [4, 6, 5]], index=side, columns=top)
    frame.to_csv(tmp_path / "c.csv")
    plant = two_groups(SIR, tmp_path / "c.csv" if as_file else frame, ["0-4", "5-17", "18+"])
    np.testing.assert_array_equal(matrix_of(plant, 3), [[1, 2, 3], [4, 5, 6], [7, 8, 9]])


@pytest.mark.parametrize(
    ("side", "top", "groups", "message"),
    [
        (["adults", "elderly"], ["adults", "elderly"], ["seniors", "adults"], "'elderly' in the rows"),
        (["a", "b"], ["b", "c"], ["a", "b"], "'c' in the columns"),
        (["a", "b"], ["b", "c"], 2, "'c' in the columns"),
        (["a", "a"], ["a", "b"], ["a", "b"], "'a' stands twice"),
        (["<18", "65+"], ["<18", "65+"], ["18+", "65+"], "'<18'"),
        ([2, 1], [2, 1], ["a", "b"], "'2'"),
    ],
)
@pytest.mark.parametrize("as_file", [True, False])
def test_a_label_that_fits_no_group_is_refused_by_name(tmp_path, side, top, groups, message, as_file):
    frame = pd.DataFrame(CONTACTS, index=side, columns=top)
    frame.to_csv(tmp_path / "c.csv")
    with pytest.raises(InputError, match=message):
        two_groups(SIR, tmp_path / "c.csv" if as_file else frame, groups)


def test_a_frames_labels_may_be_in_a_column():
    frame = pd.DataFrame({"age": ["old", "young"], "young": [4, 2], "old": [3, 1], "remarks": ["few", None]})
    np.testing.assert_array_equal(matrix_of(two_groups(SIR, frame, ["young", "old"])), CONTACTS)


@pytest.mark.parametrize("groups", [2, ["young", "old"]])
def test_a_series_by_group_is_read_by_its_labels(groups):
    frame = pd.DataFrame([[1, 2], [3, 4]], index=["young", "old"], columns=["old", "young"])
    sizes, gamma = pd.Series({"old": 100, "young": 900}), pd.Series([0.2, 0.1], index=[7, 3])
    plant = two_groups(SIR.with_start([1, 0, 0]), frame, groups, sizes=sizes, params={"gamma": gamma})
    np.testing.assert_array_equal(matrix_of(plant), CONTACTS)
    assert (list(plant.start()[:2]), plant.params["gamma[0]"]) == ([900, 100], 0.2)
    assert two_groups(SIR, frame, 2, params={"gamma": {1: 0.1, 0: 0.2}}).params["gamma[0]"] == 0.2
    with pytest.raises(InputError, match="'elderly' in sizes"):
        two_groups(SIR, frame, groups, sizes=sizes.rename({"old": "elderly"}))


@pytest.mark.parametrize(
    ("content", "message"),
    [("2,1\n4,3\n6,4\n", "3 such rows"), ("2,1,3\n4,3,7\n", "of 3 cells"), ("2,1\n4,x\n", "'x'")],
)
def test_a_broken_matrix_file_is_refused(tmp_path, content, message):
    (tmp_path / "c.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        two_groups(SIR, tmp_path / "c.csv")


@pytest.mark.skipif(not ITALY.exists(), reason="Italy's contact matrix belongs to others and is not in this repository")
def test_a_published_matrix():
    millions = [2.3, 2.7, 2.9, 2.9, 2.9, 3.2, 3.3, 3.7, 4.3, 4.8, 4.9, 4.6, 3.9, 3.5, 3.4, 7.2]  # roughly
    plant = stratify(SIR.with_start([1, 0, 0]), 16, ITALY, rows="participants", sizes=millions)
    published = np.loadtxt(ITALY, delimiter=",")
    np.testing.assert_array_equal(matrix_of(plant, 16), published)
    assert ec.r0(plant) == pytest.approx(0.5 * np.abs(np.linalg.eigvals(published)).max())
    with pytest.warns(EpictrlWarning, match="looks transposed"):
        stratify(SIR, 16, ITALY, rows="contacts", sizes=millions)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": "from"}, "'participants'.*'contacts'"),
        ({"groups": 3}, "3 by 3"),
        ({"groups": 10**9}, "limit"),
        ({"contacts": [[1, -1], [1, 1]]}, r"\[0, 1\].*negative"),
        ({"params": {"gama": [1, 2]}}, "Did you mean 'gamma'"),
        ({"params": {"gamma": [1, 2, 3]}}, "3 values.*2 groups"),
        ({"x0": {"S": 1, "I": 1}}, "missing the start of R"),
        ({"shared": ["v"]}, "Unknown input or noise 'v'"),
        ({"mixing": "R/N"}, "does not have mixing as a factor"),
        ({"plant": ec.Plant(equations={"x": "-x"})}, "flows"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        two_groups(**options)


def test_sampled_feedback_by_group_is_certified_and_decays_as_claimed():
    plant = two_groups(x0=START)
    gain = np.hstack([np.zeros((2, 2)), 0.4 * np.eye(2), np.zeros((2, 2))])
    controller = ec.SampledFeedback(gain, period=0.5)
    certificate = controller.certify(plant)
    assert certificate.status == "certified"
    assert certificate.verify()
    run = ec.simulate(plant, controller, t_final=60, times=[0, 40, 60])
    infected = run.states["I[0]"][0] + run.states["I[1]"][0]
    assert 0 < infected[2] < infected[1] < 0.01


def test_a_certificate_too_large_to_attempt_is_declined():
    noisy = ec.Plant(["S -> I: (0.1 + 0.01*dW)*S*I/100", "I -> R: 0.2*I + u"], inputs={"u": (0, None)}, infected=["I"])
    plant = stratify(noisy, 16, np.ones((16, 16)), rows="participants", x0={"S": 99, "I": 1, "R": 0})
    gain = np.hstack([np.zeros((16, 16)), 2 * np.eye(16), np.zeros((16, 16))])
    certificate = ec.SampledFeedback(gain, period=0.1).certify(plant)
    assert certificate.status == "inconclusive"
    assert "too large" in certificate.reason


def test_optimal_doses_go_to_the_group_that_spreads():
    base = ec.Plant(["S -> I: 0.1*S*I", "I ->: 0.2*I", "S ->: v*S"], inputs={"v": (0, 0.1)}, infected=["I"])
    plant = two_groups(base, [[4, 0.5], [0.5, 1]], x0={"S": 0.99, "I": 0.01})
    doses = "v[0]*S[0] + v[1]*S[1]"
    plan = ec.PontryaginSweep.design(
        plant, cost="I[0] + I[1] + v[0]^2 + v[1]^2", x0=plant.x0, t_final=60, budgets={doses: 0.3}
    )
    given = ec.simulate(plant, plan, t_final=60, integrals={"first": "v[0]*S[0]", "all": doses}).metrics.iloc[0]
    assert given["all"] == pytest.approx(0.3, rel=1e-3)
    assert given["first"] > 0.25


def test_a_spreader_that_is_not_listed_as_infected_is_warned_of():
    plant = ec.Plant(["S -> I: S*(I + A/2)/1000", "I -> A: I/3", "A -> R: A/5"], infected=["I"])
    with pytest.warns(EpictrlWarning, match="infection by A stays inside"):
        two_groups(plant)


def test_a_start_that_contradicts_the_sizes_is_warned_of():
    plant = ec.Plant(["S -> I: 0.3*S*I/N", "I ->: 0.1*I"], definitions={"N": "S + I"}, infected=["I"])

    def split(susceptible):
        start = {"S": susceptible, "I": 0}
        return ec.stratify(plant, ["young", "old"], [[3, 1], [9, 2]], rows="participants", sizes=[900, 100], x0=start)

    with pytest.warns(ec.EpictrlWarning, match="x0 and sizes disagree: group .* 10.0% of the"):
        split([100, 900])
    for in_any_unit in ([900, 100], [0.9, 0.1], [1, 1]):
        assert split(in_any_unit).start()[:2].tolist() == in_any_unit
