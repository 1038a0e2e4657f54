"""Programs and files from a released version keep working.

The fixtures were written by format 1, and are never regenerated. `public_api.txt` may only grow.
"""

import importlib
import inspect
import json
import shutil

import pytest
import typer

import mcsched_agents
from helpers import ROOT, mcsched
from mcsched_baselines import make_policy
from mcsched_cli._app import app
from mcsched_env import evaluate, load_results, make_scenario

FIXTURES = ROOT / "tests/fixtures"
MODULES = ["mcsched_env", "mcsched_env.compiled", "mcsched_env.importers", "mcsched_env.theory"]
MODULES += [
    "mcsched_baselines",
    "mcsched_baselines.reference",
    "mcsched_agents",
    "mcsched_agents.sb3",
]


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def members(kind):
    yield from (
        f".{name}"
        for name in getattr(kind, "model_fields", None) or getattr(kind, "__dataclass_fields__", [])
    )
    for name, member in list(vars(kind).items()):
        member = getattr(member, "__func__", member)
        if isinstance(member, property) and name[0] != "_":
            yield f".{name}"
        elif inspect.isfunction(member) and (
            name[0] != "_" or (name == "__init__" and not hasattr(kind, "__dataclass_fields__"))
        ):
            yield f".{name}{signature(member)}"


def flags(command, prefix):
    for parameter in command.params:
        yield from (f"{prefix} {flag}" for flag in parameter.opts)
    for name, inner in getattr(command, "commands", {}).items():
        yield from flags(inner, f"{prefix} {name}")


def public_api():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing, prefix = getattr(module, name), f"{module.__name__}.{name}"
            thing = getattr(thing, "py_func", thing)
            yield prefix + (signature(thing) if inspect.isfunction(thing) else "")
            yield from (
                prefix + member for member in (members(thing) if inspect.isclass(thing) else [])
            )
    yield from flags(typer.main.get_command(app), "mcsched")


def test_public_names_and_signatures():
    pytest.importorskip("stable_baselines3")
    assert sorted(public_api()) == (FIXTURES / "public_api.txt").read_text().splitlines()


def test_a_stored_scenario_and_its_result():
    model = make_scenario(FIXTURES / "scenario-1/scenario.toml")
    assert (model.users, model.servers, model.max_rate, model.deadline, model.buffer) == (
        2,
        3,
        2,
        (3, 6),
        20,
    )
    (stored,) = load_results(FIXTURES / "result-1.json")
    document = json.loads((FIXTURES / "result-1.json").read_text())["results"][0]
    assert stored.to_dict().items() <= document.items()
    assert (
        evaluate(make_policy("hybrid", "near-far"), "near-far", stored.slots).batches
        == stored.batches
    )


@pytest.mark.parametrize(
    ("algorithm", "total"), [("cma", 9838), ("ppo", 8591), ("maskable-ppo", 9543)]
)
def test_a_stored_agent_acts_as_it_did(algorithm, total):
    model = make_scenario("deadlines", 3)
    result = evaluate(mcsched_agents.load(FIXTURES / f"agent-1-{algorithm}", model), model, 2000)
    assert sum(result.batches["delay"]) == total


def test_a_stored_sweep(tmp_path):
    folder = shutil.copytree(FIXTURES / "sweep-1", tmp_path / "sweep")
    assert len(load_results(next(folder.glob("cells/*.json")))) == 1
    assert (
        "1 already stored, 0 to run"
        in mcsched("sweep", "grid.toml", "--out", ".", cwd=folder).stderr
    )
    assert (folder / "sweep.csv").read_text() == (FIXTURES / "sweep-1/sweep.csv").read_text()
    (folder / "sweep.json").write_text('{"format": 2}')
    assert (
        "upgrade mcsched-env"
        in mcsched("sweep", "grid.toml", "--out", ".", cwd=folder, code=1).stderr
    )


def test_a_newer_result_is_refused(tmp_path):
    (tmp_path / "r.json").write_text('{"format": 2, "results": []}')
    with pytest.raises(ValueError, match="upgrade mcsched-env"):
        load_results(tmp_path / "r.json")
