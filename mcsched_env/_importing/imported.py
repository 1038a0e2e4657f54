"""What the importers share: completing half a scenario, and writing it with its data."""

import io
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mcsched_env._data.table import Table
from mcsched_env._scenario.make import ScenarioSource, make_scenario
from mcsched_env._scenario.named import NAMED
from mcsched_env._scenario.region import load as load_of
from mcsched_env._scenario.scenario import Scenario, summary
from mcsched_env._scenario.trace import Trace
from mcsched_env._support import canonical, refuse_to_overwrite, write_atomically

Location = str | os.PathLike[str]
_DEFAULT_LOAD = 0.8


@dataclass(frozen=True)
class Imported:
    """The scenario file that was written, and lines on what was read, skipped and filled."""

    path: Path
    scenario: Scenario
    notes: list[str]


def names(given: str | None, *usual: str) -> list[str]:
    """The column that the user named, or else the names it usually has."""
    return list(usual) if given is None else [given]


def reading(table: Table, *roles: str) -> str:
    columns = ", ".join(f"{role} = {table[role].name!r}" for role in roles if role in table)
    return (
        f"Read {table.rows:,} rows of {table.path.name} ({columns}); skipped {table.lines_above} "
        f"lines above the header, and {table.skipped:,} empty rows or repeated headers."
    )


def listed(labels: list[str]) -> str:
    return ", ".join(json.dumps(label, ensure_ascii=False) for label in labels)


def output_path(out: Location) -> Path:
    path = Path(out).expanduser()
    if path.suffix.lower() != ".toml":
        raise ValueError(f"out must be the name of a .toml file, not {str(out)!r}")
    refuse_to_overwrite([path, *(_data_path(path, side) for side in ("arrivals", "channel"))])
    return path


def finish(
    path: Path,
    measured: dict[str, Any],
    notes: list[str],
    base: ScenarioSource | None,
    load: float | None,
) -> Imported:
    """Add what was not measured from `base`, or else from `bursty`, and write the scenario."""
    other = make_scenario(base or "bursty", measured["users"] if _resizes(base) else None)
    fields = {key: value for key, value in other if value is not None} | {"name": path.stem}
    try:
        scenario = make_scenario(fields | measured)
    except ValueError as error:
        if _resizes(base) or (other.users, other.servers) == (
            measured["users"],
            measured.get("servers", other.servers),
        ):
            raise
        raise ValueError(
            f"the base scenario has {other.users} users and {other.servers} servers, which do not "
            f"fit the {measured['users']} users measured ({str(error).partition(';')[0]}); "
            "choose a base of that size"
        ) from None
    if "channel" in measured and base is None:
        load = _DEFAULT_LOAD if load is None else load
        burst = max(1, round(5 * load / load_of(scenario)))
        bursts = NAMED["bursty"][1]["arrivals"] | {"packets": [burst, 0]}
        scenario = make_scenario(fields | measured | {"arrivals": bursts})
        notes.append(
            f"Filled in the arrivals, which were not measured: bursts of {burst} packets a slot."
        )
    elif base is None:
        notes.append("Filled in the links, which were not measured: ON with probability 0.75.")
    scenario = make_scenario(scenario, load=load)
    notes.append(
        f"{scenario.users} users, {scenario.servers} servers, load {load_of(scenario):.3f}."
    )
    write_atomically(path, _as_toml(scenario, path, notes))
    return Imported(path, make_scenario(path), notes)


def _resizes(base: ScenarioSource | None) -> bool:
    return base is None or (isinstance(base, str) and canonical(base) in NAMED)


def _data_path(path: Path, side: str) -> Path:
    return path.with_name(f"{path.stem}.{side}.npy")


def _as_toml(scenario: Scenario, path: Path, notes: list[str]) -> str:
    """The text of the file. Traces are written beside it on the way."""
    lines = ["# " + "".join(c if c.isprintable() else " " for c in note) for note in notes]
    document = summary(scenario)
    tables = {side: document.pop(side) for side in ("arrivals", "channel")}
    lines += [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in document.items()]
    for side, table in tables.items():
        part = getattr(scenario, side)
        if isinstance(part, Trace):
            content = io.BytesIO()
            np.save(content, part.data.array)
            write_atomically(_data_path(path, side), content.getvalue())
            table["data"] = _data_path(path, side).name
        lines += ["", f"[{side}]"]
        lines += [
            f"{key} = {json.dumps(value, ensure_ascii=False)}".replace("], [", "],\n  [")
            for key, value in table.items()
            if key != "data"
        ]
        if "data" in table:
            lines.append(f"data = {json.dumps(table['data'], ensure_ascii=False)}")
    return "\n".join(lines) + "\n"
