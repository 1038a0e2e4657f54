"""What a new process loads and compiles."""

import os
import pickle
import shutil
import subprocess
import sys

from helpers import ROOT
from mcsched_baselines import make_policy
from mcsched_env import evaluate

WORK = """
import gymnasium, mcsched_agents, mcsched_baselines, mcsched_env
from mcsched_env._harness import on_compile

with on_compile(lambda: print("compiled")):
    for name in ("bursty", "multi-rate"):
        hybrid = mcsched_baselines.make_policy("hybrid", name)
        for policy in (hybrid, mcsched_agents.load("learned", name)):
            env = gymnasium.make("MultiChannel-v0", scenario=name)
            env.step(policy(env.reset()[0]))
            mcsched_env.evaluate(policy, name, 10)
"""


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True, **options
    ).stdout


def test_a_second_process_compiles_nothing_and_loads_nothing_heavy():
    python(WORK)
    heavy = "import sys; print({'torch', 'matplotlib', 'pandas', 'dask'} & set(sys.modules))"
    assert python(WORK + heavy) == "set()\n"


def test_help_loads_no_copies():
    assert (
        python("import sys, mcsched_cli; print({'numpy', 'numba'} & set(sys.modules))") == "set()\n"
    )


def test_a_read_only_install_and_an_edited_callee(tmp_path):
    package = shutil.copytree(
        ROOT / "mcsched_env", tmp_path / "mcsched_env", ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in each cache folder's place stops even root from writing there.
    for blocked in (package / "__pycache__", package / "_native/__pycache__", tmp_path / "home"):
        blocked.touch()
    (tmp_path / "tmp").mkdir()
    env = {
        "HOME": str(tmp_path / "home"),
        "TMPDIR": str(tmp_path / "tmp"),
        "PATH": os.environ["PATH"],
    }
    code = """
import mcsched_env
from mcsched_env._harness import on_compile
env = mcsched_env.MultiChannelEnv(n=50)
with on_compile(lambda: print("compiled")):
    print(env.reset(seed=0)[0]["queue_length"].tolist())
"""
    first, second = (python(code, cwd=tmp_path, env=env) for _ in range(2))
    assert first == "compiled\n" + second
    draws = package / "_model/draws.py"
    draws.write_text(draws.read_text().replace("0x9E3779B97F4A7C15", "0x9E3779B97F4A7C17"))
    (private,) = (tmp_path / "tmp").iterdir()
    private.chmod(0o777)  # no longer ours alone, so there is now no cache at all
    edited = python(code, cwd=tmp_path, env=env)
    assert edited.startswith("compiled")
    assert edited != first
    assert len(list(private.iterdir())) == 1


def test_a_pickled_policy_runs_in_another_process_without_compiling(tmp_path):
    policy = make_policy("dwm", "bursty")
    (tmp_path / "policy").write_bytes(pickle.dumps(policy))
    expected = evaluate(policy, "bursty", 100).mean_max_delay
    code = """
import pickle, mcsched_env
from mcsched_env._harness import on_compile
with on_compile(lambda: print("compiled")):
    print(mcsched_env.evaluate(pickle.load(open("policy", "rb")), "bursty", 100).mean_max_delay)
"""
    assert python(code, cwd=tmp_path) == f"{expected}\n"
