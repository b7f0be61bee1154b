"""`Estimated` around a controller that the study has yet to design."""

import pytest

import epictrl as ec

STUDY = """
[plant]
flows = ["S -> I: beta*S*I", "I -> S: (0.2 + u)*I"]
params = { beta = 0.5 }
inputs = { u = [0, 1] }
infected = ["I"]

[simulation]
x0 = { S = 0.8, I = 0.2 }
t_final = 8
observation = { delay = 2 }

[controllers.filter]
type = "Estimated"
controller = { type = "OptimalFeedback", cost = "I + u^2", period = 2 }

[compare]
certify = false
"""


def load(folder, text):
    (folder / "study.toml").write_text(text)
    return ec.load_study(folder / "study.toml")


def test_it_is_designed_at_each_point_of_a_sweep(tmp_path):
    study = load(tmp_path, STUDY + '[sweep]\n"filter.controller.cost" = ["I + u^2", "3*I + u^2"]')
    efforts = study.run().table.effort
    for effort, cost in zip(efforts, ["I + u^2", "3*I + u^2"], strict=True):
        by_hand = ec.Estimated(ec.OptimalFeedback.design(study.plant, cost, t_final=8, period=2))
        run = ec.simulate(study.plant, by_hand, t_final=8, observation=ec.Observation(delay=2))
        assert effort == pytest.approx(run.metrics.effort[0], rel=1e-6)


def test_it_is_designed_for_the_filters_model(tmp_path):
    plant, inner = load(tmp_path, STUDY).plant, ec.Design(ec.OptimalFeedback, cost="I + u^2", period=2)
    built = ec.Design(ec.Estimated, controller=inner, model=plant.with_params(beta=0.7)).build(plant, {"t_final": 4})
    assert (built.controller.plant.params["beta"], built.controller.t_final) == (0.7, 4)
    with pytest.raises(ec.InputError, match=r"Write Design\(Estimated"):
        ec.Estimated(inner)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("period = 2", "perod = 2", "Did you mean 'period'"),
        ("I + u^2", "J + u^2", "'J'"),
        ('"Estimated"', '"Estimated"\ntrack = ["bta"]', "Did you mean 'beta'"),
    ],
)
def test_a_mistake_is_found_before_any_work(tmp_path, old, new, complaint):
    with pytest.raises(ec.InputError, match=complaint):
        load(tmp_path, STUDY.replace(old, new)).check()
