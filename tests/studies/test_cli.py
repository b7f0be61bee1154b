import subprocess
import sys

import pytest

import epictrl as ec
from epictrl.controllers.base import controller_types


@pytest.mark.parametrize("words", [["--help"], ["run", "--help"], ["--version"]])
def test_help_imports_nothing_heavy(words):
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "epictrl", *words], capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "epictrl" in done.stdout
    assert "epictrl.cli" in imported
    assert not imported & {"numpy", "sympy", "pandas", "matplotlib", "rich"}


def test_a_new_study_runs_as_it_is(command, tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    assert command("new").status == 0
    result = command("run", "study.toml", "--paths", 20)
    assert result.status == 0
    assert "weekly" in result.out
    assert "certified" in set(ec.load_results(tmp_path / "results" / "study").table["certificate"])


def test_the_options_that_a_new_study_leaves_as_comments_are_sound(command, tmp_path):
    path = tmp_path / "mine.toml"
    command("new", path)
    options = ("# dt", "# integrals", "# observation", "# uncertain", "# baseline", "# check_step", "# [", '# "')
    path.write_text("\n".join(line[2:] if line.startswith(options) else line for line in path.read_text().split("\n")))
    study = ec.load_study(path)
    study.check()
    assert study.size == 20


def test_new_leaves_an_existing_file_alone(command, tmp_path):
    (tmp_path / "study.toml").write_text("mine")
    assert command("new", tmp_path / "study.toml").status == 2
    assert (tmp_path / "study.toml").read_text() == "mine"


def test_new_takes_a_folder_that_is_not_there_yet(command, tmp_path):
    assert command("new", f"{tmp_path}/mine/").status == 0
    assert (tmp_path / "mine" / "study.toml").is_file()


@pytest.mark.parametrize("name", ["run", "certify", "analyse"])
def test_a_file_in_place_of_the_output_folder_is_refused_before_any_work(write_study, command, name):
    path = write_study()
    result = command(name, path, "--out", path / "out")
    assert (result.status, result.out) == (2, "")
    assert f"{path} is a file" in result.err


def test_certify_keeps_an_earlier_certificate_and_adds_no_copy_of_it(write_study, command, tmp_path):
    def certify(gain):
        path = write_study(replace={"sigma = 0.15": "sigma = 0", "1.6667": gain})
        return command("certify", path, "--out", tmp_path / "out").out

    assert "is kept" not in certify("1.5")
    assert "sampled-2.json, since sampled.json holds something else" in certify("2")
    certify("1.5")
    gains = {each.name: ec.load_certificate(each).controller.gain for each in (tmp_path / "out").iterdir()}
    assert gains == {"sampled.json": 1.5, "sampled-2.json": 2}


def test_list_shows_every_plant_and_controller_with_its_arguments(command):
    listing = command("list").out
    assert all(f"\n{name}\n" in listing for name in [*ec.plants.PUBLISHED, *controller_types()])
    assert "gain, threshold, dwell=0" in listing
    assert "sigma=0.15" in listing
    assert "dI = " in command("list", "IsolationSIR").out
    assert "Did you mean 'MPC'" in command("list", "mpc").err


def test_a_missing_study_is_a_mistake(command, tmp_path):
    result = command("run", tmp_path / "absent.toml")
    assert result.status == 2
    assert "absent.toml" in result.err


def test_progress_rises_to_the_whole(write_study):
    shares = []
    ec.load_study(write_study('[sweep]\n"sampled.gain" = [1, 2]\n')).run(progress=lambda share, _: shares.append(share))
    assert shares == sorted(shares)
    assert shares[-1] == 1


def test_analyse_shares_a_folder_and_spares_the_users_files(write_study, command, tmp_path, no_report):
    path, out = write_study(), tmp_path / "out"
    assert command("analyse", path, "--out", out, "--vary", "beta=0.1:0.3:3").status == 0
    assert command("run", path, "--out", out).status == 0
    assert (out / "analysis_threshold.png").exists()
    assert command("analyse", path, "--out", out).status == 0
    assert (out / "results.csv").exists()
    assert not (out / "analysis_threshold.png").exists()
    (out / "analysis.txt").write_text("my notes")
    result = command("analyse", path, "--out", out)
    assert (result.status, (out / "analysis.txt").read_text()) == (2, "my notes")
    assert "left alone" in result.err
