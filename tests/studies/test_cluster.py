"""The same study on other processes. Every cluster here is local, and bound to the loopback interface."""

import multiprocessing
import os
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
import pytest

import epictrl as ec
from epictrl.studies.execution import dispatch as execution

psutil = pytest.importorskip("psutil")
distributed = pytest.importorskip("distributed")

SWEEP = '[sweep]\n"sampled.gain" = {start = 1, stop = 3, count = 24}\n'


@pytest.fixture(scope="module")
def study(tmp_path_factory, study_text):
    path = tmp_path_factory.mktemp("cluster") / "study.toml"
    path.write_text(study_text.replace("paths = 40", "paths = 2000") + SWEEP)
    return ec.load_study(path)


@pytest.fixture(scope="module")
def expected(study):
    return study.run().table


def test_a_dask_cluster_gives_the_same_table_though_a_worker_is_killed(study, expected, command, tmp_path, no_report):
    with ec.dask_executor(workers=2) as executor:
        client = executor._client
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [each for process in family for each in process.net_connections() if each.status == "LISTEN"]
        assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
        victim, killed_at = next(iter(client.cluster.workers.values())).pid, []

        def kill_once(share, text):
            if share > 0.55 and not killed_at:
                killed_at.append(share)
                psutil.Process(victim).kill()

        table = study.run(executor=executor, progress=kill_once).table
        assert killed_at[0] < 1
        pd.testing.assert_frame_equal(table, expected, check_exact=True)

        assert command("run", study.path, "--out", tmp_path, "--scheduler", client.scheduler.address).status == 0
        pd.testing.assert_frame_equal(ec.load_results(tmp_path).table, expected, check_exact=True)
        # A client is taken for its executor.
        assert not study.with_simulation(paths=2, t_final=0.1).run(executor=client).table["error"].any()


def test_the_workers_option_gives_the_same_table(study, expected, command, tmp_path, no_report):
    assert command("run", study.path, "--out", tmp_path, "--workers", 1).status == 0
    pd.testing.assert_frame_equal(ec.load_results(tmp_path).table, expected, check_exact=True)


@pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")
def test_ctrl_c_ends_busy_workers_and_leaves_the_environment_as_it_was(monkeypatch):
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    before = dict(os.environ)
    with pytest.raises(KeyboardInterrupt), ec.dask_executor(workers=1) as executor:
        (nanny,) = executor._client.cluster.workers.values()
        process = nanny.process.process
        # Blocked from its birth, so that a terminal's Ctrl-C gets no traceback out of it while it imports.
        assert signal.SIGINT in executor.submit(signal.pthread_sigmask, signal.SIG_BLOCK, []).result()
        executor.submit(time.sleep, 1000)
        raise KeyboardInterrupt
    assert process.exitcode == -signal.SIGTERM
    assert dict(os.environ) == before


def test_a_process_pool_designs_and_certifies_as_this_process_does(write_study):
    more = '[controllers.plan]\ntype = "PontryaginSweep"\ncost = "I^2 + u^2"\nbounds = {u = [0, 0.1]}\n'
    study = ec.load_study(write_study(more, {"certify = false": "", "sigma = 0.15": "sigma = 0"}))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        table = study.run(executor=pool).table
    assert not table["error"].any()
    pd.testing.assert_frame_equal(table, study.run().table, check_exact=True)


def test_a_pool_that_is_shut_down_fails_its_rows_with_the_cause(write_study):
    pool = ProcessPoolExecutor(1)
    pool.shutdown()
    assert ec.load_study(write_study()).run(executor=pool).table["error"].str.contains("after shutdown").all()


def test_a_worker_with_other_code_refuses_the_work():
    with pytest.raises(ec.EpictrlError, match="Install the same on every worker"):
        execution._work(execution._Parcel([], 0, "0.0.1"))


def test_a_missing_extra_gives_the_install_command(write_study, command, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    result = command("run", write_study(), "--workers", 2)
    assert result.status == 1
    assert "[cluster]" in result.err
