"""Study files: what they can say, however they were saved, and what their mistakes get."""

import codecs
import contextlib
import json
import tomllib

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import epictrl as ec
from epictrl.controllers.optimal import PontryaginSweep

TYPED = """
[plant]
flows = ["S -> I: β*S*I/N", "I -> R: gamma*I + u"]
params = { "β" = 0.5, gamma = 0.25 }
definitions = { N = "S + I + R" }
inputs = { u = [0, inf] }
infected = ["I"]
"""
SIMULATION = "[simulation]\nt_final = 30\n"


def load(tmp_path, text):
    (tmp_path / "study.toml").write_text(text, encoding="utf-8")
    return ec.load_study(tmp_path / "study.toml")


def test_a_study_gives_what_the_same_call_gives(write_study, sir):
    controllers = {"none": None, "sampled": ec.SampledFeedback(1.6667, 0.25)}
    expected = ec.compare(sir, controllers, t_final=4, paths=40, seed=1, dt=0.02, certify=False)
    assert ec.load_study(write_study()).run().table.equals(expected.table)


def test_a_typed_plant_needs_nothing_else(tmp_path):
    study = load(tmp_path, TYPED)
    assert (study.plant.states, study.plant.bounds, study.names) == (("S", "I", "R"), {"u": (0, np.inf)}, ())


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, save):
    clean = load(tmp_path, TYPED).record()
    (tmp_path / "study.toml").write_bytes(save(TYPED))
    assert ec.load_study(tmp_path / "study.toml").record() == clean


def test_keys_go_to_the_design_where_they_do_not_fit_the_class(write_study):
    study = ec.load_study(write_study('[controllers.plan]\ntype = "PontryaginSweep"\ncost = "I^2 + 9*u^2"\n'))
    expected = PontryaginSweep.design(study.plant, cost="I^2 + 9*u^2", x0=[1.2, 0.6, 0.2], t_final=4)
    assert study.controller("plan") == expected
    assert study.controller("sampled") == ec.SampledFeedback(1.6667, 0.25)
    assert study.controller("none") is study.certify("none") is None


def test_uncertainty_and_observation(write_study):
    more = "[simulation.observation]\ndelay = 0.5\n[simulation.uncertain]\nmu = [0.1, 0.2]\n"
    more += 'beta = {distribution = "lognorm", s = 0.1, scale = 0.3}\n'
    study = ec.load_study(write_study(more, {"sigma = 0.15": "sigma = 0"}))
    simulation = study.scenario.simulation
    assert simulation["observation"] == ec.Observation(delay=0.5)
    assert simulation["uncertain"]["beta"].median() == pytest.approx(0.3)
    reason = study.certify("sampled").reason
    assert "does not cover all of the uncertainty in beta" in reason and "the delay 0.5" in reason
    assert not study.run().table["error"].any()


def test_groups_read_their_contacts_beside_the_study(tmp_path):
    (tmp_path / "contacts.csv").write_text("2,1\n9,3\n")
    groups = '[plant.groups]\ngroups = 2\ncontacts = "contacts.csv"\nrows = "participants"\nmixing = "I/N"\n'
    plant = load(tmp_path, TYPED + groups + "x0 = {S = [899, 100], I = [1, 0], R = 0}\n").plant
    assert "I[1]" in plant.states
    assert plant.params["C[1,0]"] == 9


def test_a_fit_gives_the_plant_and_the_uncertainty_and_edited_data_is_never_stale(tmp_path, monkeypatch):
    truth = load(tmp_path, TYPED).plant
    text = TYPED + SIMULATION + 'paths = 20\nuncertain = "fit"\n[controllers.none]\n[fit]\ndata = "cases.csv"\n'
    text += 'observe = {I = "ill"}\nestimate = {"β" = 0.4}\nx0 = {S = 9990, I = 10, R = 0}\nlikelihood = "poisson"\n'
    text += 'starts = 1\n[fit.read]\nseparator = ";"\n'
    peaks = []
    for beta in (0.5, 0.6):
        run = ec.simulate(truth.with_params({"β": beta}), x0=[9990, 10, 0], times=range(20))
        rows = [f"{day};{round(count)}" for day, count in enumerate(run.states["I"][0])]
        (tmp_path / "cases.csv").write_text("\n".join(["day;ill", *rows]))
        study = load(tmp_path, text)
        assert study.plant.params["β"] == pytest.approx(beta, rel=0.01)
        with monkeypatch.context() as patch:
            patch.setattr("epictrl.studies.report.figures._courses", lambda *_: ())  # only the fit's figure is wanted
            peaks.append(study.run(tmp_path / "out").table.loc["none"])
    assert peaks[0]["peak_low"] < peaks[0]["peak_high"] < peaks[1]["peak_low"]
    assert "The fit" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert (tmp_path / "out" / "figures" / "fit.png").exists()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[simulation]", "[simulations]", ["'simulations'", "Did you mean 'simulation'"]),
        ("t_final", "tfinal", ["[simulation]", "Did you mean 't_final'"]),
        ("t_final = 4", "", ["[simulation]", "t_final is missing"]),
        ("t_final = 4", "t_final = 4 days", ["line 9", "4 days"]),
        ("t_final = 4", "t_final = nan", ["[simulation]", "t_final is NaN"]),
        ("paths = 40", "paths = 1e12", ["[simulation]", "paths", "limit"]),
        ("I = 0.6", "I = -0.6", ["[simulation]", "start of I", "negative"]),
        ("I = 0.6, ", "", ["[simulation]", "missing the start of I"]),
        ('"IsolationSIR"', '"IsolatonSIR"', ["[plant]", "Did you mean 'IsolationSIR'"]),
        ('"IsolationSIR"', "“IsolationSIR”", ["line 4", "curly quotes"]),
        ("sigma = 0.15", "sigm = 0.15", ["[plant]", "Did you mean 'sigma'"]),
        ('model = "IsolationSIR"', 'flows = ["S -> I: 9^9^9^9"]', ["[plant]", "9^9^9^9"]),
        ('model = "IsolationSIR"', "flows = [\"S -> I: __import__('os').getpid()\"]", ["[plant]", "__import__"]),
        ('"SampledFeedback"', '"SampledFeedbak"', ["[controllers.sampled]", "Did you mean 'SampledFeedback'"]),
        ('type = "SampledFeedback"', "", ["[controllers.sampled]", "type is missing"]),
        ("period = 0.25", "perod = 0.25", ["[controllers.sampled]", "Did you mean 'period'"]),
        ("period = 0.25", "", ["[controllers.sampled]", "needs period"]),
        ("period = 0.25", "period = 0", ["[controllers.sampled]", "period must be positive"]),
        ("period = 0.25", "period = 1e-300", ["[controllers.sampled]", "period", "limit"]),
        ("gain = 1.6667", "gain = [[1, 2]]", ["[controllers.sampled]", "gain", "1 by 3"]),
        ('type = "none"', 'type = "PontryaginSweep"\ncost = "J + u^2"', ["[controllers.none]", "'J'"]),
        ("certify = false", "certify = False", ["lower case"]),
        ("certify = false", 'certify = "no"', ["[compare]", "true or false"]),
        ("[compare]", "[observation]\ndelay = 3\n[compare]", ["[simulation.observation]"]),
        ("dt = 0.02", 'uncertain = "fit"', ["needs a [fit] section"]),
        ("dt = 0.02", 'uncertain = {beta = {distribution = "test"}}', ["beta", "Unknown distribution"]),
        ("dt = 0.02", 'uncertain = {beta = {distribution = "norm", scale = -1}}', ["beta", "not defined"]),
        ("certify = false", '[report]\nobjective = "burdn"', ["[report]", "Did you mean 'burden'"]),
        ("certify = false", '[report]\nobjective = "extinct"', ["[report]", "more extinct is better"]),
        ("certify = false", '[report]\nobjective = "exceedance"', ["[report]", "needs a capacity"]),
        ("certify = false", '[controllers.lqr]\ntype = "LQR"\n[report]\nmetrics = ["burdn"]', ["[report]", "'burden'"]),
        ("certify = false", "capacity = {H = 1}", ["[compare]", "'H' in capacity"]),
        ("certify = false", "capacity = {R = nan}", ["[compare]", "capacity of R is NaN"]),
        ("dt = 0.02", "capacity = 1", ["[simulation]", "capacity is a key of [compare]"]),
        ("certify = false", 'title = "Late"', ["title belongs at the top"]),
        ("sigma = 0.15", "sigma = 0,15", ["line 5", "decimal point"]),
        ("sigma = 0.15", "sigma = 1/7", ["line 5", "arithmetic"]),
        ("sigma = 0.15", "sigma = .15", ["line 5", "digit before"]),
        ("sigma = 0.15", "\nsigma = 0.15", ["line 5", "must close on its own line"]),
        ("certify = false", '[sweep]\n"sampled.period" = [0.25, 1e-300]', ["[sweep] 'sampled.period'", "limit"]),
        ("certify = false", '[sweep]\n"sampled.period" = {start = 1, stop = 0, count = 100000}', ["must be positive"]),
        ("certify = false", '[sweep]\n"sampled.period" = {start = 1, stop = 2, step = 1e-300}', ["step = 1e-300"]),
        ("certify = false", f'[sweep]\n"plant.beta" = {[0.3] * 70 + [float("nan")] + [0.3] * 70}', ["beta is NaN"]),
        ("sigma = 0.15", "σ = 0.15", ["line 5", "letters beyond A to Z in quotes"]),
        ("[controllers.sampled]", "[controllers.my rule]", ["line 17", '[controllers."my rule"]']),
        ("[controllers.sampled]", "[controllers.gain_1.5]", ["[controllers.gain_1]", "A dot in a name"]),
        ("[controllers.sampled]", "[controllers.none]", ["line 17", "only once"]),
        ('"Isolation"', '"C:\\Users"', ["line 1", "single quotes"]),
        ("{ S = 1.2, I = 0.6, R = 0.2 }", "(1.2, 0.6, 0.2)", ["line 8", "square brackets"]),
        ("params = {", "sigma = 0\nparams = {", ["[plant]", "sigma is given both"]),
        ("dt = 0.02", 'integrals = ["I"]', ["[simulation]", "integrals must map"]),
        ("dt = 0.02", 'integrals = {burden_low = "I"}', ["[simulation]", "'burden_low'", "Rename"]),
        ("title", 'format_version = "1"\ntitle', ["format_version must be a number"]),
        ("title", "format_version = 2\ntitle", ["format_version", "Upgrade"]),
        ('"Isolation"', "[" * 5000 + "]" * 5000, ["nested"]),
        ("title", "a." * 100_000 + "b", ["100 parts"]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_mistake_exits_with_2_and_one_message(write_study, command, tmp_path, simulated, old, new, words):
    path = write_study(replace={old: new})
    result = command("run", path, "--out", tmp_path / "out", "--quiet")
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert all(word in result.err for word in [str(path), *words]), result.err
    assert not simulated


TUNED = 'type = "SampledFeedback"\ngain = 1\nperiod = 1\n[controllers.late.tune]\n'


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('type = "LQR"\nQ = {J = 1}', "'J' in Q"),
        ('type = "LQR"\nperiod = 1\n[sweep]\n"late.period" = [1, -1]', "'late.period': period must be positive"),
        ('type = "FuzzySlidingMode"\nsector = {Q = 1}', "'Q' in the sector"),
        ('type = "SampledFeedback"\nperiod = -1', "period must be positive"),
        ('type = "RelativeTrigger"\ngain = 1\nsolver = "mosek"', "Unknown solver"),
        ('type = "PontryaginSweep"\ncost = "J"', "'J' in the cost"),
        ('type = "DirectOptimal"\ncost = "u"\nconstraints = ["J <= 1"]', "'J'"),
        (TUNED + 'over = {gain = [1, 2]}\nobjective = "efort"', "Did you mean 'effort'"),
        (TUNED + 'over = {period = [0, 2]}\nobjective = "effort"', "period must be positive"),
        (TUNED + 'over = {gain = [1, 2]}\nobjective = "effort"\npaths = 0', "paths must be"),
        ('type = "LQR"\nR = 1\n[controllers.late.tune]\nover = {R = [0, 1]}\nobjective = "effort"', "R must be"),
    ],
)
def test_a_mistake_in_a_design_does_not_wait_for_an_earlier_design(write_study, command, simulated, table, message):
    earlier = '[controllers.sampled.tune]\nover = {gain = [1, 2]}\nobjective = "effort"\n'
    path = write_study(f"{earlier}[controllers.late]\n{table}\n")
    results = [
        command(name, path, "--out", path.parent / "out") for name in ["run", "certify"][: 2 - ("sweep" in table)]
    ]
    assert all(each.status == 2 and "late" in each.err and message in each.err for each in results), results
    assert not simulated


@pytest.mark.parametrize(
    ("kind", "arguments", "work"),
    [
        (ec.LQR, {}, "lqr.optimal_gain"),
        (ec.SampledFeedback, {"period": 0.1}, "sampled.design.least_law"),
        (ec.RelativeTrigger, {"gain": 1}, "triggers.design.loosest_threshold"),
        (ec.FuzzySlidingMode, {"sector": {"S": 0.1, "I": 0.1}}, "fuzzy.synthesis.synthesise"),
        (ec.PontryaginSweep, {"cost": "I + u^2", "t_final": 1}, "optimal.sweep.controller.Iteration"),
        (ec.DirectOptimal, {"cost": "I + u^2", "t_final": 1}, "optimal.direct.controller.Refinement"),
    ],
)
def test_checking_a_design_stops_short_of_its_work(sir, monkeypatch, kind, arguments, work):
    if kind is ec.DirectOptimal:
        pytest.importorskip("casadi")

    def started(*args, **kwargs):
        raise TimeoutError

    monkeypatch.setattr(f"epictrl.controllers.{work}", started)
    design = ec.Design(kind, **arguments)
    design.check(sir)
    with pytest.raises(TimeoutError):
        design.build(sir)


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{as_toml(key)} = {as_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)


def places(value, path=()):
    for key, item in value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ():
        yield (*path, key)
        yield from places(item, (*path, key))


EVERYTHING = f"""
title = "t"
{TYPED}
[simulation]
x0 = {{S = 0.9, I = 0.1, R = 0}}
t_final = 3
paths = 5
times = [0, 1]
method = "euler"
integrals = {{cost = "I"}}
observation = {{delay = 1, states = ["I"]}}
uncertain = {{gamma = [0.2, 0.3], "β" = {{distribution = "gamma", a = 2}}}}
[controllers]
a = {{type = "SampledFeedback", gain = [[0, 1, 0]], period = 1}}
b = {{type = "Feedback", inputs = {{u = "k*I"}}, params = {{k = 1}}, when = "I > 0.2"}}
c = {{type = "Schedule", inputs = {{u = [[0, 0.1]]}}}}
d = {{type = "RelativeTrigger", gain = 1, threshold = 0.5, tune = {{over = {{gain = [1, 2]}}, objective = "effort"}}}}
[compare]
baseline = "a"
capacity = 1
region = {{S = [0, 1]}}
[sweep]
"a.gain.0.1" = [1, 2]
"simulation.observation.delay" = [1]
"plant.inputs.u" = [[0, 1]]
"plant.gamma" = {{start = 0.1, stop = 1, count = 2, log = true}}
[report]
objective = "peak"
states = ["I"]
"""
WORDS = st.sampled_from(["I", "u", "fit", "none", "type", "start", "plant.flows", "a.gain.x", "simulation.x0", ""])
ATOMS = st.one_of(st.booleans(), st.integers(), st.floats(), st.dates(), WORDS, st.text(max_size=5))
VALUES = st.recursive(ATOMS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2))
SEEDED = settings(
    max_examples=150, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)


def loads_or_is_refused(tmp_path, text):
    try:
        load(tmp_path, text).check()
    except ec.InputError as error:
        assert str(error).startswith(str(tmp_path / "study.toml"))


def test_the_study_that_is_mutated_below_is_sound(tmp_path):
    load(tmp_path, EVERYTHING).check()


@SEEDED
@given(place=st.sampled_from(list(places(tomllib.loads(EVERYTHING)))), value=VALUES, rename=st.none() | WORDS)
def test_any_value_anywhere_is_read_or_refused_clearly(tmp_path, place, value, rename):
    parent = document = tomllib.loads(EVERYTHING)
    for key in place[:-1]:
        parent = parent[key]
    parent[place[-1]] = value
    if rename is not None:
        with contextlib.suppress(TypeError):
            parent[rename] = parent.pop(place[-1])
    loads_or_is_refused(tmp_path, "\n".join(f"{as_toml(key)} = {as_toml(item)}" for key, item in document.items()))


@SEEDED
@given(at=st.integers(0, len(EVERYTHING)), cut=st.integers(0, 12), typed=st.text("[]{}=.,\"'\n# a1-é", max_size=3))
def test_any_slip_of_the_keyboard_is_read_or_refused_clearly(tmp_path, at, cut, typed):
    loads_or_is_refused(tmp_path, EVERYTHING[:at] + typed + EVERYTHING[at + cut :])
