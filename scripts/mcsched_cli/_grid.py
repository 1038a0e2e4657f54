"""The grid of a sweep, from a TOML file and flags."""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mcsched_cli._policies import choose_policies
from mcsched_cli._running import Job
from mcsched_env import make_scenario, scenario_names
from mcsched_env._checks import brief, canonical, format_version, positive, whole
from mcsched_env._evaluation.run import MAX_THRESHOLD
from mcsched_env._files import read_document
from mcsched_env._scenario.fields import spell_keys
from mcsched_env._scenario.limits import MAX_SIZE, MAX_SLOTS

FORMAT = 1
_MAX_CELLS = 100_000
_LISTS: dict[str, list[Any]] = {
    "scenarios": ["bursty"],
    "sizes": [None],
    "loads": [None],
    "policies": ["hybrid", "dwm"],
    "seeds": [0],
}
_ALIASES = {
    "scenario": "scenarios",
    "n": "sizes",
    "load": "loads",
    "policy": "policies",
    "seed": "seeds",
}


@dataclass(frozen=True)
class Cell:
    scenario: str
    load: float | None  # as asked for
    job: Job


def read_grid(file: Path | None, flags: dict[str, Any]) -> tuple[dict[str, Any], list[Cell]]:
    """The settings and the cells. Flags replace the file's keys; its paths are relative to it."""
    stored = {} if file is None else _read_file(file)
    flags = {key: value for key, value in flags.items() if value is not None}
    settings: dict[str, Any] = _LISTS | {"slots": 1_000_000, "threshold": 2} | stored | flags
    for key in _LISTS:
        items = settings[key] if isinstance(settings[key], list) else [settings[key]]
        if not items or any(isinstance(item, list | dict) for item in items):
            raise ValueError(
                f"{key} must be a list of one or more values, not {brief(settings[key])}"
            )
        settings[key] = list(dict.fromkeys(items))
    if math.prod(len(settings[key]) for key in _LISTS) > _MAX_CELLS:
        raise ValueError(f"a sweep has at most {_MAX_CELLS:,} cells; split the grid")
    settings["slots"] = whole("slots", settings["slots"], 1, MAX_SLOTS)
    settings["threshold"] = whole("threshold", settings["threshold"], 0, MAX_THRESHOLD)
    settings["seeds"] = [whole("seeds", seed, 0) for seed in settings["seeds"]]
    settings["sizes"] = [
        n if n is None else whole("sizes", n, 1, MAX_SIZE) for n in settings["sizes"]
    ]
    settings["loads"] = [
        load if load is None else positive("loads", load) for load in settings["loads"]
    ]
    homes = {
        key: file.parent if file and key not in flags else Path()
        for key in ("scenarios", "policies")
    }
    choices = choose_policies([str(text) for text in settings["policies"]], homes["policies"])
    cells = []
    for name, n, load in itertools.product(
        map(str, settings["scenarios"]), settings["sizes"], settings["loads"]
    ):
        is_file = canonical(name) not in scenario_names() and Path(name).suffix
        scenario = make_scenario(homes["scenarios"] / name if is_file else name, n, load=load)
        for choice, seed in itertools.product(choices, settings["seeds"]):
            cells.append(
                Cell(
                    name if is_file else scenario.name,
                    load,
                    Job(choice, scenario, settings["slots"], seed),
                )
            )
    return settings, cells


def _read_file(file: Path) -> dict[str, Any]:
    document = {
        _ALIASES.get(canonical(key), canonical(key)): value
        for key, value in read_document(file).items()
    }
    format_version(file, document.pop("format", FORMAT), FORMAT)
    try:
        return spell_keys(document, [*_LISTS, "slots", "threshold"])
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
