import csv
import json
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest

from helpers import MCSCHED, mcsched
from mcsched_agents import _scorer, _store
from mcsched_baselines import make_policy
from mcsched_env import evaluate, make_scenario

# `held` is DWM, but for n = 6 it first waits, once, so that a test can kill it mid-cell.
MINE = """
import os, pathlib, time
from mcsched_baselines import make_policy

def held(scenario):
    flag = pathlib.Path(__file__).with_name("hold")
    if scenario.users == 6 and flag.exists():
        flag.write_text(str(os.getpid()))
        flag.rename(flag.with_name("pid"))
        time.sleep(120)
    return make_policy("dwm", scenario)

def crash(scenario):
    os._exit(1)
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    return tmp_path


def rows(folder):
    return list(csv.DictReader((folder / "sweep.csv").read_text().splitlines()))


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_grid_from_a_file_with_cells_that_fail(folder):
    (folder / "grid.toml").write_text(
        'Scenarios = ["bursty"]\nn = [4, 8]\nloads = 0.7\nseeds = [0, 1]\n'
        'slots = 2e3\npolicies = ["hybrid", "fbs"]'
    )
    done = mcsched("sweep", "grid.toml", "--out", "o", cwd=folder, code=1)
    assert "2 of 8 cells failed" in done.stderr
    table = rows(folder / "o")
    assert [(row["users"], row["policy"]) for row in table if row["error"]] == [("4", "fbs")] * 2
    model = make_scenario("bursty", 8, load=0.7)
    (cell,) = (
        row for row in table if (row["users"], row["policy"], row["seed"]) == ("8", "hybrid", "1")
    )
    assert (
        float(cell["mean_max_delay"])
        == evaluate(make_policy("hybrid", model), model, 2000, 1).mean_max_delay.value
    )
    assert len(list((folder / "o/figures").glob("*.png"))) == 2

    done = mcsched(
        "sweep",
        "grid.toml",
        "--policies",
        "hybrid,mine:crash",
        "--n",
        "8",
        "--seeds",
        "1,2",
        "--out",
        "o",
        cwd=folder,
        code=1,
    )
    assert "1 already stored, 3 to run" in done.stderr
    assert ["process died" in row["error"] for row in rows(folder / "o")] == [
        False,
        False,
        True,
        True,
    ]
    assert rows(folder / "o/earlier-1") == table


def test_after_a_kill_only_what_is_missing_runs(folder):
    (folder / "hold").touch()
    command = ["sweep", "--n", "4,6,8", "--policies", "mine:held", "--slots", "2000", "--out", "o"]
    with subprocess.Popen(
        [*MCSCHED, *command, "--jobs", "2"], cwd=folder, stderr=subprocess.DEVNULL
    ) as process:
        wait_for(
            lambda: len(list(folder.glob("o/cells/*.json"))) == 2 and (folder / "pid").exists()
        )
        process.kill()
    assert "2 already stored, 1 to run" in mcsched(*command, cwd=folder).stderr
    assert [row["users"] for row in rows(folder / "o")] == ["4", "6", "8"]


def test_changed_weights_or_source_never_reuse_a_cell(folder):
    shutil.copytree(_store.read_agent("learned").folder, folder / "agent")
    command = [
        "sweep",
        "--scenario",
        "near-far",
        "--policies",
        "agent,dwm,mine:held",
        "--slots",
        2000,
        "--jobs",
        1,
        "--out",
        "o",
    ]
    mcsched(*command, cwd=folder)
    agent, dwm, _ = rows(folder / "o")
    assert agent["mean_max_delay"] != dwm["mean_max_delay"]
    _store.save(folder / "agent", "cma", {"weights": np.zeros(_scorer.WEIGHTS)}, {})
    (folder / "mine.py").write_text(MINE.replace('"dwm"', '"q-mws"'))
    assert "1 already stored, 2 to run" in mcsched(*command, cwd=folder).stderr
    agent, dwm, mine = rows(folder / "o")
    assert agent["mean_max_delay"] == dwm["mean_max_delay"] != mine["mean_max_delay"]


def test_a_cluster_that_loses_a_worker_gives_the_same_results(folder):
    pytest.importorskip("distributed")

    def start(*arguments):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        processes.append(subprocess.Popen(arguments, cwd=folder, **quiet))
        return processes[-1]

    command = ["sweep", "--n", "4,6,8", "--policies", "mine:held,learned", "--slots", "5000"]
    mcsched(*command, "--out", "local", cwd=folder)
    (folder / "hold").touch()
    processes, dask = [], [sys.executable, "-m", "dask"]
    local = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "dask.json",
    ]
    try:
        start(*dask, "scheduler", "--port", "0", *local)
        workers = [
            start(
                *dask, "worker", "--nthreads", "1", "--no-nanny", "--local-directory", ".", *local
            )
            for _ in range(2)
        ]
        wait_for(
            lambda: (
                (folder / "dask.json").exists() and (folder / "dask.json").read_text().endswith("}")
            )
        )
        address = json.loads((folder / "dask.json").read_text())["address"]
        sweep = start(*MCSCHED, *command, "--out", "remote", "--cluster", address)
        wait_for((folder / "pid").exists)
        (busy,) = (worker for worker in workers if worker.pid == int((folder / "pid").read_text()))
        busy.kill()
        assert sweep.wait(120) == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert rows(folder / "remote") == rows(folder / "local")


def test_reproduce(folder):
    done = mcsched("reproduce", "--slots", 1000, "--out", "o", cwd=folder)
    names = {path.name for path in (folder / "o/figures").iterdir()}
    assert names == {
        f"{stem}.{kind}"
        for stem in ("bursty-by-n", "bursty-by-b", "near-far-by-n")
        for kind in ("png", "pdf")
    }
    assert len(rows(folder / "o")) == 132
    assert "I*₀(2) = 0.0786" in done.stdout
